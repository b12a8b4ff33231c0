"""What derivatives add: repair, polish and sensitivities. These move real variables only."""
