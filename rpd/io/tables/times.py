"""A table's column of times: serial numbers, the order of day and month, and clock changes."""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.notes import Info
from rpd.core.study import note
from rpd.errors import InputError
from rpd.io.tables.cells import CLOCK_DAY, to_times
from rpd.io.tables.clock import elapsed_hours, uneven
from rpd.io.tables.table import InputTable
from rpd.io.tables.units_of_measure import spelling

_SERIAL_ZERO = dt.datetime(1899, 12, 30)
_MOST_HOURS = 100_000  # larger numbers may be dates, such as 20240131
_SERIAL_DAYS = (20_000, 80_000)  # 1954 to 2119


def read_times(table: InputTable, column: str) -> tuple[pd.DatetimeIndex, Floats]:
    """Times without a zone, and the hours that have really passed since the first.

    Clock times without a date fall on 1 January 2000. Where offsets from UTC change, as with
    summer time, all are given in the first row's.
    """
    if not len(table):
        raise InputError(f"{table.name}: there are no times. Add a row for each step.")
    local = spelling(table.units.get(column, "")) not in ("utc", "gmt")
    times = plain_times(table.raw(column))
    if times is None:
        times, zoned = _cell_by_cell(table, column, local)
        local = local and not zoned
    hours, changes = elapsed_hours(times, local=local)
    for i in changes:
        note(
            Info(
                f"{table.where(i + 1)}: the jump from {times[i]:%Y-%m-%d %H:%M} to "
                f"{times[i + 1]:%H:%M} is read as a clock change for summer time, and lasts "
                "one step."
            )
        )
    return times, hours


def plain_times(cells: Any) -> pd.DatetimeIndex | None:
    """Times that are all written alike, as 2024-01-31 13:30 or 31.01.2024 13:30; else None.

    A year of them is read a hundred times as fast as one by one.
    """
    if isinstance(cells, np.ndarray) and cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells) if cells.min() > np.datetime64("1901") else None
    first = cells[0] if isinstance(cells[0], str) else ""
    if re.fullmatch(r"\d\d\.\d\d\.\d{4} \d\d:\d\d(:\d\d)?", first, re.ASCII):
        order = [6, 7, 8, 9, 2, 3, 4, 5, 0, 1, *range(10, len(first))]
    elif re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?", first, re.ASCII):
        order = list(range(len(first)))
    else:
        return None
    try:
        text = "\n".join([*cells, ""]).encode("ascii")
        letters = np.frombuffer(text, np.uint8).reshape(len(cells), len(first) + 1)
        is_digit = letters - ord("0") < 10
        if not np.where(is_digit[0], is_digit, letters == letters[0]).all():
            return None
        iso = np.ascontiguousarray(letters[:, order])
        iso[:, [4, 7]] = ord("-")
        times = iso.view(f"S{len(first)}")[:, 0].astype("datetime64[s]")
    except (TypeError, ValueError):
        return None
    sensible = np.datetime64("1700") <= times.min() and times.max() < np.datetime64("2201")
    return pd.DatetimeIndex(times.astype("datetime64[ns]")) if sensible else None


def _cell_by_cell(table: InputTable, column: str, local: bool) -> tuple[pd.DatetimeIndex, bool]:
    """The times, and whether they had offsets from UTC."""
    texts = table.texts(column)
    times = _of_numbers(table, column) or _of_dates(table, column, local)
    zone = times[0].tzinfo
    for i, time in enumerate(times):
        if (time.tzinfo is None) != (zone is None):
            raise InputError(
                f"{table.where(i)}: only some times have an offset from UTC. "
                "Give it in all rows or in none."
            )
        if _clock_only(texts[i]) != _clock_only(texts[0]) and times[0].year != time.year:
            raise InputError(f"{table.where(i)}: only some times have a date. Give it in all.")
    return _in_first_zone(times), zone is not None


def _in_first_zone(times: list[dt.datetime]) -> pd.DatetimeIndex:
    if zone := times[0].tzinfo:
        times = [time.astimezone(zone).replace(tzinfo=None) for time in times]
    return pd.DatetimeIndex(times)


def are_serial_dates(values: Floats) -> bool:
    """Whether these could be a spreadsheet's count of days. Seconds of a day take larger steps."""
    inside = (values > _SERIAL_DAYS[0]) & (values < _SERIAL_DAYS[1])
    return bool(inside.all() and (np.abs(np.diff(values)) <= 31).all())


def _of_numbers(table: InputTable, column: str) -> list[dt.datetime]:
    """Times written as plain numbers, or [] where they are not."""
    if not all(re.fullmatch(r"\d*[.,]?\d+(e-?\d+)?", text.lower()) for text in table.texts(column)):
        return []
    if spelling(table.units.get(column, "")) in ("h", "min", "s"):
        hours = table.numbers(column, unit="h")
        if (hours < _MOST_HOURS).all():
            return [CLOCK_DAY + dt.timedelta(hours=hour) for hour in hours]
    days = np.array(table.each(column, table.number))
    if are_serial_dates(days):
        zero = _SERIAL_ZERO
    elif ((days >= 0) & (days <= 1)).all() and not np.allclose(days * 20, np.round(days * 20)):
        zero = CLOCK_DAY  # round ones, such as 0.25 and 0.5, could as well be hours
    elif (days < 1e7).all():  # larger ones may be dates such as 20240131
        raise InputError(
            f"{table.where(0)}, {column}: '{table.texts(column)[0]}' is not a date or time. Write "
            "it like 2024-01-31 13:30, or 13:30. For a number of hours, name the column 'hour'."
        )
    else:
        return []
    # Four decimals of a day are up to five seconds off.
    seconds, minutes = np.round(days * 86400), 60 * np.round(days * 1440)
    seconds = minutes if (np.abs(seconds - minutes) <= 5).all() else seconds
    times = [zero + dt.timedelta(seconds=second) for second in seconds]
    last = f"{times[-1]:%H:%M}" if zero == CLOCK_DAY else f"{times[-1]:%Y-%m-%d %H:%M}"
    note(
        Info(
            f"{table.name}: the numbers under '{table.headers[column]}' are read as a "
            f"spreadsheet's serial times, in days: {days[-1]:.10g} is {last}."
        )
    )
    return times


def _of_dates(table: InputTable, column: str, local: bool) -> list[dt.datetime]:
    texts, both = table.texts(column), table.each(column, to_times)
    day_first, month_first = [a for a, _ in both], [b for _, b in both]
    if None in day_first and None in month_first:
        i, j = sorted((day_first.index(None), month_first.index(None)))
        raise InputError(
            f"{table.where(j)}: '{texts[j]}' and '{texts[i]}' above it put day and month in "
            "different orders. Write dates like 2024-01-31."
        )
    if None in day_first:
        return month_first
    if None in month_first or day_first == month_first:
        return day_first
    i = next(i for i, (a, b) in enumerate(both) if a != b)
    even = [times for times in (day_first, month_first) if _in_even_steps(times, local)]
    if len(even) != 1:
        raise InputError(
            f"{table.where(i)}: '{texts[i]}' may mean {day_first[i]:%Y-%m-%d} or "
            f"{month_first[i]:%Y-%m-%d}. Write dates with the year first, like one of those."
        )
    note(
        f"{table.where(i)}: '{texts[i]}' is read as {even[0][i]:%Y-%m-%d}, since only that order "
        "of day and month gives even steps."
    )
    return even[0]


def _in_even_steps(times: list[Any], local: bool) -> bool:
    zoned = {time.tzinfo is not None for time in times}
    if len(zoned) > 1:
        return False
    hours, _ = elapsed_hours(_in_first_zone(times), local=local and zoned == {False})
    return not uneven(np.diff(hours)).any()


def _clock_only(text: str) -> bool:
    return bool(re.match(r"\d+\s?(:|[ap]\.?m)", text, re.IGNORECASE))
