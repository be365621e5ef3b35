"""Economic dispatch with valve points, multiple fuels, prohibited zones, ramps and losses."""
