"""Cuts many like things, such as steps or scenarios, into items of work."""

from itertools import pairwise

_MOST_PARTS = 32
"""Work is split into a fixed number of parts, so that memory does not grow with the count."""


def spans_of(count: int, block: int) -> tuple[list[tuple[int, int]], list[int]]:
    """The start and end of each part, in whole blocks; and how many things each holds."""
    size = block * -(-count // (block * _MOST_PARTS))
    spans = list(pairwise([*range(0, count, size), count]))
    return spans, [end - start for start, end in spans]
