"""Parsing and checking tables of parts that come from spreadsheets."""
