"""Variables, their search coordinates and the problem. Imports nothing from the other layers."""
