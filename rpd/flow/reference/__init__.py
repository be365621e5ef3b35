"""pandapower's own power flow, which verifies every answer."""
