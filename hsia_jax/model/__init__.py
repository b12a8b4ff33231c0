"""The problem, its traced form, and what makes one design better than another."""
