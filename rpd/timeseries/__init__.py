"""A network's power flow at every step of a period."""
