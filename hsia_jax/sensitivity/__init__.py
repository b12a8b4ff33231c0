"""How an optimum responds to its problem's data, from the KKT conditions."""
