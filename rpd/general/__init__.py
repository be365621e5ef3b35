"""Studies that serve both networks and economic systems."""
