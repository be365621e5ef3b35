"""Contingency analysis: the network after each outage, ranked."""
