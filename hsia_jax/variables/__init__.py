"""The kinds of design variable, and the space of coordinates that a search moves in."""
