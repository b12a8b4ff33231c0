"""Branch and bound on the continuous relaxation, as a large neighbourhood search."""
