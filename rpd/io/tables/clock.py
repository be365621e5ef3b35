"""The time that passes between readings of a local clock, which summer time may change."""

import datetime as dt
from collections.abc import Sequence
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from rpd.core.arrays import Bools, Floats

_HOUR = dt.timedelta(hours=1)
_MOST_CHANGES = 4  # each is looked up in every time zone; more jumps are taken for gaps


def usual_gap(gaps: Floats) -> float:
    """The length of most steps, or 0 where time never moves on."""
    forward = np.sort(gaps[gaps > 0])
    return float(forward[(len(forward) - 1) // 2]) if forward.size else 0.0


def uneven(gaps: Floats) -> Bools:
    usual = usual_gap(gaps)
    return (gaps <= 0) | (np.abs(gaps - usual) > 0.01 * usual + 1e-4)


def elapsed_hours(times: Sequence[dt.datetime], *, local: bool) -> tuple[Floats, list[int]]:
    """The hours since the first time, and the positions after which a `local` clock changed.

    A jump counts as a change only where some time zone made it on that date, at that hour.
    """
    hours = np.array([(time - times[0]) / _HOUR for time in times])
    gaps = np.diff(hours)
    jumps = np.flatnonzero(uneven(gaps)).tolist()
    if not local or len(jumps) > _MOST_CHANGES:
        return hours, []
    changes = []
    for i in jumps:
        shift = dt.timedelta(minutes=round(60 * (gaps[i] - usual_gap(gaps))))
        if shift and abs(shift) <= _HOUR and _clocks_moved(times[i], times[i + 1], shift):
            hours[i + 1 :] -= shift / _HOUR
            changes.append(i)
    return hours, changes


def _clocks_moved(before: dt.datetime, after: dt.datetime, shift: dt.timedelta) -> bool:
    # A step that is named after its end may end at the very moment of the change.
    before, after = before - dt.timedelta(seconds=1), after.replace(fold=1)
    for zone in map(ZoneInfo, available_timezones()):
        old, new = zone.utcoffset(before), zone.utcoffset(after)
        if old is not None and new is not None and new - old == shift:
            return True
    return False
