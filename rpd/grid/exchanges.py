"""Ranges for the reactive power that is exchanged at a slack, or over a set of branches."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from rpd.errors import InputError, one_or_several

_NUMBER = r"[-+]?(?:\d{1,12}\.?\d{0,12}|\.\d{1,12})"
_RANGE = re.compile(rf"({_NUMBER})?:({_NUMBER})?")
_SLACK = re.compile(r"slack(\d{1,15})?")
_PAIR = re.compile(r"(\d{1,15})-(\d{1,15})")


@dataclass(frozen=True, kw_only=True)
class MvarExchange:
    """Without `between` and `slacks`, it is what all slacks supply."""

    between: tuple[tuple[int, int], ...] = ()
    """Pairs of buses. The Mvar that leave the first for the second count, by every branch."""
    slacks: tuple[int, ...] = ()
    """The buses of the slacks whose supply counts."""
    min_q_mvar: float = -math.inf
    max_q_mvar: float = math.inf

    def __str__(self) -> str:
        parts = [f"{a}-{b}" for a, b in self.between] + [f"slack {bus}" for bus in self.slacks]
        return "+".join(parts) or "slack"


def read_exchanges(texts: str | Iterable[str] | None) -> tuple[MvarExchange, ...]:
    """From texts such as 'slack=-20:20', 'slack 1=0:' and '4-7+4-9=:15'."""
    return () if texts is None else tuple(_read(str(text)) for text in one_or_several(texts))


def _read(text: str) -> MvarExchange:
    place, _, span = "".join(text.lower().split()).partition("=")
    parts, ends = place.split("+"), _RANGE.fullmatch(span)
    pairs = [found for part in parts if (found := _PAIR.fullmatch(part))]
    slacks = [found[1] for part in parts if (found := _SLACK.fullmatch(part))]
    known = len(pairs) + len(slacks) == len(parts) and (all(slacks) or len(parts) == 1)
    if not (known and ends and any(ends.groups())):
        raise InputError(
            f"exchange: '{text}' cannot be read. Write the place, then the least and the most "
            "Mvar: slack=-20:20, or 4-7+4-9=:15."
        )
    low, high = float(ends[1] or "-inf"), float(ends[2] or "inf")
    if low > high:
        raise InputError(f"exchange: in '{text}', {low:g} is above {high:g}. Swap them.")
    return MvarExchange(
        between=tuple((int(pair[1]), int(pair[2])) for pair in pairs),
        slacks=tuple(int(bus) for bus in slacks if bus),
        min_q_mvar=low,
        max_q_mvar=high,
    )
