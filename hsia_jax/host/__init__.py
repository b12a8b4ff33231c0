"""Searches driven from Python: chunked runs, checkpoints, experiments and ask/tell.

This is the only layer with side effects.
"""
