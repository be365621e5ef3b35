"""The errors rpd raises, and the checks that every study's arguments share."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

# Far above any real study, so that a slip is refused before it fills the memory or the day.
MAX_POPULATION = 10_000
MAX_ITERATIONS = 1_000_000
MAX_RUNS = 10_000


class RpdError(Exception):
    """Base of every error that rpd raises on purpose."""


class InputError(RpdError, ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


class NoSolutionError(RpdError):
    """The input is valid, but has no answer: a power flow that does not converge, say."""


def did_you_mean(word: object, options: Iterable[str]) -> str:
    """A sentence that suggests the closest option, with a leading space, or ''."""
    close = get_close_matches(str(word).lower(), list(options), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def listed(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short where there are many."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def check_choice(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{name}: '{value}' is not known.{did_you_mean(value, options)} "
            f"Choose from: {', '.join(options)}."
        )


def check_count(name: str, value: object, low: int, high: int | None = None) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    if not isinstance(value, Integral) or not low <= int(value) <= (high or math.inf):
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name}: {value!r} is not allowed. Give a whole number {span}.")


def check_number(name: str, value: object, *, above: float = -math.inf) -> None:
    """Refuse anything but a finite number greater than `above`."""
    if not isinstance(value, Real) or not above < float(value) < math.inf:
        span = f" above {above:g}" if math.isfinite(above) else ""
        raise InputError(f"{name}: {value!r} is not allowed. Give a finite number{span}.")


def refuse_given(options: dict[str, Any], why: str) -> None:
    """Refuse the first of these options that is not None."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name}: {why}.")


def named_kinds(name: str, value: object, options: Collection[str]) -> list[str]:
    """An argument, checked and sorted: one word or several, or words joined by commas."""
    given = () if value is None else one_or_several(value)
    kinds = sorted({kind.strip() for text in given for kind in str(text).split(",")})
    for kind in kinds:
        check_choice(name, kind, options)
    return kinds


def bus_list(name: str, buses: object) -> list[int] | None:
    """One bus or several, as a list without repeats."""
    if buses is None:
        return None
    given = one_or_several(buses)
    if not all(isinstance(bus, Integral) and abs(int(bus)) < 2**53 for bus in given):
        raise InputError(
            f"{name}: {buses!r} is no list of bus numbers. Give bus numbers as integers."
        )
    return list(dict.fromkeys(map(int, given)))


def one_or_several(value: object) -> list[Any]:
    """An argument as a list. A text counts as one item."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
