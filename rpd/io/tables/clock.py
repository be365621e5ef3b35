"""The time that passes between readings of a local clock, which summer time may change."""

import datetime as dt
from collections.abc import Iterator
from contextlib import suppress
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats

_HOUR = dt.timedelta(hours=1)
_USUAL_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York")


def usual_gap(gaps: Floats) -> float:
    """The length of most steps, or 0 where time never moves on."""
    forward = np.sort(gaps[gaps > 0])
    return float(forward[(len(forward) - 1) // 2]) if forward.size else 0.0


def uneven(gaps: Floats) -> Bools:
    usual = usual_gap(gaps)
    return (gaps <= 0) | (np.abs(gaps - usual) > 0.01 * usual + 1e-4)


def elapsed_hours(times: pd.DatetimeIndex, *, local: bool) -> tuple[Floats, list[int]]:
    """The hours since the first time, and the positions after which a `local` clock changed.

    A jump counts as a change only where some time zone made it on that date, at that hour.
    """
    hours = np.array((times - times[0]) / _HOUR, dtype=float)
    gaps = np.diff(hours)
    usual, changes = usual_gap(gaps), []
    for i in np.flatnonzero(uneven(gaps) & local).tolist():
        shift = dt.timedelta(minutes=round(60 * (gaps[i] - usual)))
        before, after = times[i : i + 2].to_pydatetime()
        if not (shift and abs(shift) <= _HOUR and _clocks_moved(before, after, shift)):
            break  # a gap, which the reader refuses
        hours[i + 1 :] -= shift / _HOUR
        changes.append(i)
    return hours, changes


def _zones() -> Iterator[ZoneInfo]:
    """The usual ones first, since listing all takes longer than a year of power flows."""
    for name in _USUAL_ZONES:
        with suppress(KeyError):
            yield ZoneInfo(name)
    yield from map(ZoneInfo, available_timezones())


def _clocks_moved(before: dt.datetime, after: dt.datetime, shift: dt.timedelta) -> bool:
    # A step that is named after its end may end at the very moment of the change.
    before, after = before - dt.timedelta(seconds=1), after.replace(fold=1)
    for zone in _zones():
        old, new = zone.utcoffset(before), zone.utcoffset(after)
        if old is not None and new is not None and new - old == shift:
            return True
    return False
