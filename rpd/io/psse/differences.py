"""How a result's net differs from the PSS/E file that it came from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rpd.errors import listed
from rpd.grid.elements import Net
from rpd.grid.switches import MEASURED
from rpd.io.psse.draft import RECORD

TABLES = (
    *("bus", "load", "gen", "sgen", "ext_grid", "shunt", "ward", "line", "trafo", "trafo3w"),
    *("impedance", "switch", "dcline", "storage", "motor", "xward", "svc", "ssc", "tcsc", "vsc"),
    *("asymmetric_load", "asymmetric_sgen"),
)
# Labels, what only a study needs, and what a solve leaves behind.
_NOT_DATA = {
    *("name", "geo", "type", "std_type", "controllable", "rpd_control", "area_name", "zone_name"),
    *("start_vm_pu", "start_va_degree", "scheduled_vm_pu", "scheduled_p_mw", MEASURED),
}


@dataclass(frozen=True)
class Counterpart:
    """An element of the net, and the same as the file has it."""

    index: int
    now: dict[str, Any]
    before: dict[str, Any]
    section: str
    row: int
    part: str


class Differences:
    """Keeps track of the differences that have been written, so that the rest can be named."""

    def __init__(self, net: Net, base: Net) -> None:
        self._net, self._base = net, base
        self._written: set[tuple[str, int, str]] = set()
        self._changed = {table: self._compare(table) for table in TABLES}

    def _matches(self, table: str) -> pd.Series:
        """For each element of the net that the file has, its index in `base`."""
        now, before = self._net[table], self._base[table]
        if table == "bus":
            return now.index.intersection(before.index).to_series()
        if RECORD not in now or RECORD not in before:
            return pd.Series([], dtype=np.int64)
        known = now[RECORD][now[RECORD].isin(before[RECORD]) & ~now[RECORD].duplicated()]
        return pd.Series(before.index[pd.Index(before[RECORD]).get_indexer(known)], known.index)

    def _compare(self, table: str) -> set[tuple[int, str]]:
        matches = self._matches(table)
        now, before = self._net[table].loc[matches.index], self._base[table].loc[matches]
        changed: set[tuple[int, str]] = set()
        for column in now.columns.difference(_NOT_DATA) if len(matches) else ():
            cells = before[column] if column in before else pd.Series(np.nan, before.index)
            changed |= {(i, column) for i in now.index[_differ(now[column], cells)].tolist()}
        return changed

    def counterparts(self, table: str) -> Iterator[Counterpart]:
        matches = self._matches(table)
        now = self._net[table].loc[matches.index].to_dict("records")
        before = self._base[table].loc[matches].to_dict("records")
        for index, own, original in zip(matches.index.tolist(), now, before, strict=True):
            section, row, *part = own[RECORD].split()
            yield Counterpart(index, own, original, section, int(row), "".join(part))

    def added(self, table: str) -> pd.DataFrame:
        return self._net[table].drop(self._matches(table).index)

    def take(self, table: str, index: int, *columns: str) -> bool:
        """Whether any of these cells differs. The caller writes them."""
        self._written.update((table, index, column) for column in columns)
        return any((index, column) in self._changed[table] for column in columns)

    def take_added(self, table: str, index: int) -> None:
        self._written.add((table, index, ""))

    def unwritten(self) -> list[str]:
        found = []
        for table in TABLES:
            columns: dict[str, list[int]] = {}
            for index, column in sorted(self._changed[table]):
                if (table, index, column) not in self._written:
                    columns.setdefault(column, []).append(index)
            found += [f"{name} of {self._named(table, rows)}" for name, rows in columns.items()]
            new = [i for i in self.added(table).index if (table, i, "") not in self._written]
            if new:
                found.append(f"the added {self._named(table, new)}")
            if len(gone := self._base[table].index.difference(self._matches(table).tolist())):
                found.append(f"the removal of {table} {listed(gone, 3)}")
        return found

    def _named(self, table: str, rows: list[int]) -> str:
        frame = self._net[table]
        ends = [column for column in frame if column.endswith("bus") and "regulated" not in column]
        if table == "bus":
            return f"bus {listed(rows, 3)}"
        places = frame.loc[rows, ends].astype(str).agg("-".join, axis=1)
        return f"{table} at {listed(places, 3)}"


def _differ(now: pd.Series, before: pd.Series) -> np.ndarray:
    try:
        first, second = (cells.to_numpy(float, na_value=np.nan) for cells in (now, before))
    except (TypeError, ValueError):
        first, second = (cells.to_numpy(object, na_value="") for cells in (now, before))
        return np.asarray(first != second)
    # Adding an element to a table fills pandapower's optional columns with zeros.
    filled = np.isnan(second) & (first == 0) & before.isna().all()
    return ~np.isclose(first, second, rtol=1e-10, atol=1e-12, equal_nan=True) & ~filled
