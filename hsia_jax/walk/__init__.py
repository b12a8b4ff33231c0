"""Walks over discrete choices: the variables', and those that either-or limits hide."""
