"""Going through every combination of the discrete variables, a block at a time."""
