"""The stored format, which `run` and `AskTell` share."""
