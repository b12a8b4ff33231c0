"""Branch and bound for a model that has a linear form. All of it works in float64."""
