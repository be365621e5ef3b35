"""Profiles and scenarios, from a table or from the net itself: one row for each step."""

import os

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.study import note
from rpd.errors import InputError, check_number, listed
from rpd.grid.elements import Net
from rpd.grid.profiles import Factors, Profiles, word
from rpd.io.catalogue import DATA
from rpd.io.pandapower import const_control, simbench
from rpd.io.tables.clock import uneven, usual_gap
from rpd.io.tables.factors import GROUPS, KINDS, SLACK_VOLTAGE, read_factors
from rpd.io.tables.names import is_total, visible
from rpd.io.tables.table import InputTable, TableSource, read_table
from rpd.io.tables.times import are_serial_dates, plain_times, read_times

OWN, LOAD_CASES = "own", "load-cases"
_TIME = ("time", "hour")
_KNOWN = (*_TIME, *GROUPS, *KINDS, SLACK_VOLTAGE)


def read_profiles(
    source: TableSource | None,
    net: Net,
    *,
    period: str | None = None,
    step_minutes: float | None = None,
    unit_profile: str | None = None,
) -> Profiles:
    """A table with a column `time` or `hour` in even steps, or a name.

    'own' or None are the net's own profiles, 'load-cases' its SimBench load cases, and
    'sample-day' is bundled. `step_minutes` is for steps that are only numbered.
    """
    if step_minutes is not None:
        check_number("step_minutes", step_minutes, above=0)
    profiles = _of_the_net(source, net, step_minutes)
    if profiles is None:
        if isinstance(source, str) and source in _bundled():
            source = _bundled()[source]
        assert source is not None
        table = read_table(source, optional=(*_KNOWN, "step"), others="keep", name="profiles")
        clock = _clock(table, step_minutes)
        profiles = Profiles(*clock, read_factors(table, net, (*_TIME, "step"), unit_profile))
    return profiles.during(period)


def read_scenarios(source: TableSource, net: Net) -> Factors:
    if (own := _of_the_net(source, net, 60)) is not None:
        return own.factors
    labels = ("scenario", *_TIME)
    table = read_table(source, optional=("scenario", *_KNOWN), others="keep", name="scenarios")
    for column in set(labels).intersection(table.columns):
        for row, label in enumerate(table.texts(column, "") if table.has_words(column) else ()):
            if is_total(word(visible(label))):
                raise InputError(
                    f"{table.where(row)}: '{label}' looks like a sum, not a scenario. "
                    "Remove the row, or rename it."
                )
    return read_factors(table, net, labels)


def drop_profiles(net: Net) -> None:
    """Take a net's own profiles out of it, in place, so that copies of it are quick."""
    for name in (simbench.PROFILES, const_control.TABLE):
        net.pop(name, None)
    net.controller = net.controller.iloc[:0]


def _of_the_net(source: object, net: Net, step_minutes: float | None) -> Profiles | None:
    if source is not None and (not isinstance(source, str) or os.path.isfile(source)):  # noqa: PTH113
        return None
    if source == LOAD_CASES or source in simbench.load_case_names(net):
        names, factors = simbench.load_cases(net, None if source == LOAD_CASES else source)
        return Profiles(names, 1.0, np.arange(len(names), dtype=float), factors, in_order=False)
    if source not in (None, OWN):
        return None
    # Controllers are what the user has set up, perhaps from the SimBench profiles.
    if const_control.TABLE in net:
        name, (clock, factors) = "the ConstControl tables", const_control.profiles(net)
    elif simbench.has_profiles(net):
        name, (clock, factors) = "net.profiles", simbench.profiles(net)
    else:
        raise InputError(
            "profiles: the network has none of its own, from SimBench or in ConstControl "
            "controllers. Give a table of profiles; 'sample-day' is bundled."
        )
    if "time" in clock and len(clock) and (times := plain_times(clock.time.to_numpy())) is not None:
        clock = pd.DataFrame({"time": times})
    table = read_table(clock, optional=("time", "step"), name=name)
    if "step" in clock and step_minutes is None:
        step_minutes = 60
        note(f"{name} have no times, so a step is taken to be an hour. --step-minutes sets it.")
    return Profiles(*_clock(table, step_minutes), factors)


def _bundled() -> dict[str, str]:
    return {path.stem: str(path) for path in (DATA / "profiles").glob("*.csv")}


def _clock(
    table: InputTable, step_minutes: float | None
) -> tuple[list[str] | pd.DatetimeIndex, float, Floats]:
    """The first three fields of `Profiles`."""
    given = [column for column in _TIME if column in table.columns]
    if not given and step_minutes is not None and len(table):
        steps = table.integers("step") if "step" in table.columns else np.arange(len(table))
        labels, hours = steps.astype(str).tolist(), steps * (step_minutes / 60)
        _step(table, labels, hours)
        return labels, step_minutes / 60, hours - hours[0]
    if len(given) != 1 or not len(table):
        raise InputError(
            f"{table.name}: there must be rows, and one column 'time' (dates or clock times) or "
            f"'hour' (numbers), or else --step-minutes. Its columns are: "
            f"{listed(table.headers.values())}."
        )
    if step_minutes is not None:
        raise InputError(f"step_minutes: {table.name} has times of its own. Leave it out.")
    if given == ["hour"]:
        hours = table.numbers("hour", unit="h")
        if are_serial_dates(hours) and (hours % 1).any():
            raise InputError(
                f"{table.where(0)}: hour ({hours[0]:.10g}) looks like a spreadsheet's serial date. "
                "Name the column 'time', or count the hours from 0."
            )
        labels = [f"{hour:.9g}" for hour in hours.round(4).tolist()]
        step = _step(table, labels, hours)
        return labels, step, np.arange(len(table)) * step
    times, hours = read_times(table, "time")
    dated = times[0].date().isoformat() != "2000-01-01"
    names = times if dated else times.strftime("%H:%M").tolist()
    step = _step(table, names, hours)
    ahead = np.round(((times - times[0]) / pd.Timedelta(hours=1)).to_numpy() - hours, 6)
    return names, step, np.arange(len(table)) * step + ahead


def _step(table: InputTable, names: list[str] | pd.DatetimeIndex, hours: Floats) -> float:
    """The length of every step, in hours; that of a single row is one."""

    def label(i: int) -> str:
        return names[i] if isinstance(names, list) else f"{names[i]:%Y-%m-%d %H:%M}"

    gaps = np.diff(hours)
    if not gaps.size:
        return 1.0
    if not (wrong := np.flatnonzero(uneven(gaps))).size:
        return float(gaps.mean())
    for i in np.flatnonzero(pd.Index(hours).duplicated())[:1].tolist():
        raise InputError(f"{table.where(i)}: {label(i)} comes twice. Remove one of the rows.")
    for i in np.flatnonzero(gaps < 0)[:1].tolist():
        raise InputError(
            f"{table.where(i + 1)}: {label(i + 1)} comes after {label(i)}. Sort the rows by "
            "time, with dates if they pass midnight."
        )
    i = int(wrong[0])
    raise InputError(
        f"{table.where(i + 1)}: there is a gap of {gaps[i]:g} h from {label(i)} to "
        f"{label(i + 1)}, but the steps are {usual_gap(gaps):g} h. Give one row for every step."
    )
