"""How a dispatch fares under uncertain generation and load."""
