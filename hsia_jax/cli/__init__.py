"""The `hsia` command."""
