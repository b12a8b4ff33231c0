"""`solve`, its pieces, the order of polish, and the derivative rule."""
