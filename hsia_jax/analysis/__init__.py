"""Questions that take more than one solve: the runners-up, and which limits conflict."""
