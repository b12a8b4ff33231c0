"""How much work a search may do, and how its stages share it."""
