"""pandapower's own power flow, which verifies what a study recommends."""
