"""`solve`, its pieces, its default budget and its derivative rule."""
