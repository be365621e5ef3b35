"""The reactive dispatch of one operating point."""
