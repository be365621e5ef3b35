"""Tables of factors on load and generation: one row for each time step or scenario."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.core.study import note
from rpd.errors import InputError, did_you_mean, listed
from rpd.grid.elements import DG_TYPE, LOADS, Element, Net, in_service
from rpd.grid.power import Scaling
from rpd.io.catalogue import DATA
from rpd.io.tables.clock import uneven, usual_gap
from rpd.io.tables.headers import REMARKS
from rpd.io.tables.names import is_total, visible
from rpd.io.tables.table import InputTable, TableSource, note_unused, read_table
from rpd.io.tables.times import are_serial_dates, read_times

MAX_STEPS = 2000  # a schedule's time and memory grow with its steps
_TIME = ("time", "hour")
_WHOLE = ("load", "dg", "gen", "storage")
_KINDS = {"solar": "solar|pv|photovoltaic", "wind": "wind|wp|wt"}
_TABLES = (*LOADS, "sgen", "gen", "storage")


@dataclass(frozen=True)
class Factors:
    columns: tuple[str, ...]
    values: Floats
    """(rows, columns)."""
    elements: tuple[Element, ...]
    column_of: Ints
    """The column that scales each element."""
    notes: tuple[str, ...]

    def scaling(self, rows: slice) -> Scaling:
        return Scaling(self.elements, self.values[rows][:, self.column_of])


@dataclass(frozen=True)
class Profiles:
    labels: list[str]
    step_hours: float
    days: Ints
    """Each step's day, from 0. One with a clock change has 23 or 25 hours."""
    factors: Factors


def read_profiles(source: TableSource, net: Net) -> Profiles:
    """A table with a column `time` or `hour` in even steps; "sample-day" is bundled."""
    if isinstance(source, str) and source in _bundled():
        source = _bundled()[source]
    table = read_table(source, optional=(*_TIME, *_WHOLE, *_KINDS), others="keep", name="profiles")
    if len(table) > MAX_STEPS:
        raise InputError(
            f"{table.name}: {len(table):,} steps are more than the {MAX_STEPS:,} that one "
            "schedule may have. Split the period."
        )
    labels, hours, ahead = _clock(table)
    step = _step(table, labels, hours)
    days = np.floor((np.arange(len(table)) * step + ahead) / 24 + 1e-9).astype(np.int64)
    days = np.maximum.accumulate(days)  # a clock may be put back across the start of a day
    return Profiles(labels, step, days, _factors(table, net, _TIME))


def read_scenarios(source: TableSource, net: Net) -> Factors:
    labels = ("scenario", *_TIME)
    known = (*labels, *_WHOLE, *_KINDS)
    table = read_table(source, optional=known, others="keep", name="scenarios")
    for column in labels:
        for row, label in enumerate(table.texts(column, "")):
            if is_total(_word(label)):
                raise InputError(
                    f"{table.where(row)}: '{label}' looks like a sum, not a scenario. "
                    "Remove the row, or rename it."
                )
    return _factors(table, net, labels)


def scalable(net: Net) -> pd.DataFrame:
    """Every load and generator in service: element, index, bus, its group, and its words."""
    rows = []
    for element in _TABLES:
        table = in_service(net, element).reindex(columns=["bus", "name", "type", "slack"])
        for index, bus, name, kind, slack in table.itertuples():
            group = "dg" if element == "sgen" or str(kind) == DG_TYPE else element
            group = "load" if element in LOADS else group
            name, kind = (text if isinstance(text, str) else "" for text in (name, kind))
            if slack is not True:
                rows.append((element, index, bus, group, _word(name), _word(f"{name} {kind}")))
    return pd.DataFrame(rows, columns=["element", "index", "bus", "group", "name", "words"])


def _bundled() -> dict[str, str]:
    return {path.stem: str(path) for path in (DATA / "profiles").glob("*.csv")}


def _word(text: str) -> str:
    return re.sub(r"[\W_]+", "_", visible(text).casefold()).strip("_")


def _clock(table: InputTable) -> tuple[list[str], Floats, Floats]:
    """Each step's label, the hours that have passed, and those that the clock was put forward."""
    given = [column for column in _TIME if column in table.columns]
    if len(given) != 1 or not len(table):
        raise InputError(
            f"{table.name}: there must be rows, and one column 'time' (dates or clock times) or "
            f"'hour' (numbers). Its columns are: {listed(table.headers.values())}."
        )
    if given == ["hour"]:
        hours = table.numbers("hour", unit="h")
        if are_serial_dates(hours) and (hours % 1).any():
            raise InputError(
                f"{table.where(0)}: hour ({hours[0]:.10g}) looks like a spreadsheet's serial date. "
                "Name the column 'time', or count the hours from 0."
            )
        return [f"{hour:g}" for hour in hours], hours, np.zeros(len(hours))
    times, hours = read_times(table, "time")
    ahead = np.round(((times - times[0]) / pd.Timedelta(hours=1)).to_numpy() - hours, 6)
    dated = times[0].date().isoformat() != "2000-01-01"
    return times.strftime("%Y-%m-%d %H:%M" if dated else "%H:%M").tolist(), hours, ahead


def _step(table: InputTable, labels: list[str], hours: Floats) -> float:
    """The length of every step, in hours; that of a single row is one."""
    for i in np.flatnonzero(pd.Index(hours).duplicated())[:1].tolist():
        raise InputError(f"{table.where(i)}: {labels[i]} comes twice. Remove one of the rows.")
    gaps = np.diff(hours)
    for i in np.flatnonzero(gaps < 0)[:1].tolist():
        raise InputError(
            f"{table.where(i + 1)}: {labels[i + 1]} comes after {labels[i]}. Sort the rows by "
            "time, with dates if they pass midnight."
        )
    if not gaps.size:
        return 1.0
    usual = usual_gap(gaps)
    for i in np.flatnonzero(uneven(gaps))[:1].tolist():
        raise InputError(
            f"{table.where(i + 1)}: there is a gap of {gaps[i]:g} h from {labels[i]} to "
            f"{labels[i + 1]}, but the steps are {usual:g} h. Give one row for every step."
        )
    return float(gaps.mean())


def _factors(table: InputTable, net: Net, labels: tuple[str, ...]) -> Factors:
    members = scalable(net)
    columns = [column for column in table.columns if column not in (*labels, *REMARKS)]
    found = {column: _match(table, column, members) for column in columns}
    note_unused(table.name, [table.headers[c] for c, match in found.items() if match is None])
    columns = [column for column in columns if found[column] is not None]
    matches = [match for match in found.values() if match is not None]
    if not columns or not len(table):
        raise InputError(
            f"{table.name}: there are no factors. Add a column such as 'load' or 'dg'."
        )
    owner, closeness = np.full((2, len(members)), -1)
    # The closest first, so that it settles a tie between two others.
    for k in sorted(range(len(columns)), key=lambda k: -matches[k][0]):
        column, (level, chosen) = columns[k], matches[k]
        if (twice := chosen & (closeness == level)).any():
            element, index = members[twice].iloc[0, :2]
            raise InputError(
                f"{table.name}: '{columns[owner[twice][0]]}' and '{column}' both scale "
                f"{element} {index}. Remove one, or add a column '{element}_index_{index}'."
            )
        closer = chosen & (closeness < level)
        owner[closer], closeness[closer] = k, level

    storage = np.isin(range(len(columns)), owner[members.group == "storage"])
    readers = [table.numbers if signed else table.amounts for signed in storage]
    values = np.column_stack([read(c, unit="pu") for read, c in zip(readers, columns, strict=True)])
    for row, k in np.argwhere(((values < 0) & ~storage) | (np.abs(values) > 20))[:1].tolist():
        raise InputError(
            f"{table.where(row)}: {columns[k]} is {values[row, k]:g}. Give a factor on the case's "
            "own power, from 0 to 20: 1 leaves it as it is, and 80 % is 0.8."
        )
    scaled = members[owner >= 0]
    if scaled.empty:
        raise InputError(f"{table.name}: no column scales anything in this case. Add 'load'.")
    notes = []
    if unused := [column for k, column in enumerate(columns) if k not in owner]:
        notes.append(f"These columns scale nothing in this case: {listed(unused)}.")
    if fixed := sorted(set(members.group[owner < 0])):
        notes.append(f"No column scales some or all of: {listed(fixed)}. They keep their power.")
    elements = tuple(zip(scaled.element, scaled["index"].tolist(), strict=True))
    return Factors(tuple(columns), values, elements, owner[owner >= 0], tuple(notes))


def _match(table: InputTable, column: str, members: pd.DataFrame) -> tuple[int, np.ndarray] | None:
    """How closely a column names the members that it scales, and these. None for other text."""
    if column in _WHOLE:
        return 0, (members.group == column).to_numpy()
    if column in _KINDS:
        named = members.words.str.contains(rf"(?:^|_)(?:{_KINDS[column]})(?:$|[_\d])")
        return 1, (named & (members.group != "load")).to_numpy()
    word = _word(column)
    level, chosen = 3, members.name == word
    if found := re.fullmatch(rf"({'|'.join(_WHOLE)})_(?:at|bus|at_bus)_(\d{{1,15}})", word):
        level, chosen = 2, (members.group == found[1]) & (members.bus == int(found[2]))
    elif found := re.fullmatch(rf"({'|'.join(_TABLES)})_index_(\d{{1,15}})", word):
        level, chosen = 4, (members.element == found[1]) & (members["index"] == int(found[2]))
    if not chosen.any():
        if not found and table.is_text(column):
            return None
        hint = "" if found else did_you_mean(word, [*_WHOLE, *_KINDS, *_TIME, *members.name])
        raise InputError(
            f"{table.name}: column '{table.headers[column]}' names nothing in service in this "
            f"case.{hint} Use load, dg, gen, storage, solar or wind; load_at_BUS or dg_at_BUS; "
            "load_index_N or sgen_index_N; or an element's name."
        )
    if level == 3 and chosen.sum() > 1:
        alike = (f"{element} {index}" for element, index in members[chosen].iloc[:, :2].to_numpy())
        note(f"{table.name}: '{table.headers[column]}' names, and scales, each of {listed(alike)}.")
    return level, chosen.to_numpy()
