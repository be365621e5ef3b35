"""Maps of a network: what they show, where things stand, and their still and live forms."""
