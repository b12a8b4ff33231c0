"""Passes that only jaxlib 0.10.2 needs. Deleting this folder costs time on it, and nothing else."""
