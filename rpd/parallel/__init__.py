"""The one parallel map that runs, outages, buses and scenarios go through."""

from rpd.parallel.pool import Pool

__all__ = ["Pool"]
