"""Which search a model gets, which stages polish its designs, and how they share the work."""
