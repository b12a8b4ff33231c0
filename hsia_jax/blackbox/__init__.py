"""Searches whose model is evaluated in Python."""
