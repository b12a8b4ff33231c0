"""Variables, their search coordinates, the problem and its traced form."""
