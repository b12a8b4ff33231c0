"""Methods for one design: repair, SQP, dives, the tabu walk, the verdict and sensitivities."""
