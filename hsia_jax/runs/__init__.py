"""Solves that are driven from Python: long runs and experiments."""
