"""Questions that take more than one solve: Pareto fronts, the runners-up, and conflicts."""
