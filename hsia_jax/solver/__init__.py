"""`solve` and its pieces: following a plan, assembling the result, and its derivative."""
