"""Small tools that every layer shares, and the base of all results."""
