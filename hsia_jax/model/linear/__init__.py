"""Reading a model as a mixed-integer linear program, from its traced operations."""
