"""What can be read from a traced function: its cost, kinks, terms and modes of differentiation."""
