"""Many swarms at once, on any devices: `solve`, its pieces, its derivative and its result."""
