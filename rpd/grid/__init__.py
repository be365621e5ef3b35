"""A network with its controls and limits."""
