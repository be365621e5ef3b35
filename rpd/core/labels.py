"""The user's bus names and circuit ids, beside the numbers and indices in a result's tables."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

_WITH_CIRCUITS = (
    *("line", "trafo", "trafo3w", "impedance", "switch", "dcline"),
    *("gen", "sgen", "ext_grid", "load", "shunt"),
)


class Names:
    """Words for the buses and elements of a result's `network`, which may hold no names."""

    def __init__(self, network: Mapping[str, Any] | None) -> None:
        self._network = network or {}

    @cached_property
    def of_buses(self) -> dict[int, str]:
        named = zip(self._network.get("buses", ()), self._network.get("names", ()), strict=False)
        return {bus: name for bus, name in named if name}

    @cached_property
    def _branches(self) -> dict[tuple[str, int], dict[str, Any]]:
        table = self._network.get("branches", {})
        rows = (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))
        return {(row["element"], row["index"]): row for row in rows}

    def number(self, bus: Any) -> str:
        """As in '39 (Mill Road)'."""
        name = self.of_buses.get(int(bus))
        return f"{int(bus)} ({name})" if name else str(int(bus))

    def bus(self, bus: Any) -> str:
        return f"bus {self.number(bus)}"

    def element(self, row: Mapping[str, Any]) -> str:
        """The `element` and `index` of a table's row, with its buses."""
        if pd.isna(row["index"]):
            return f"the {row['element']}"
        kind, index = row["element"], int(row["index"])
        if kind == "bus":
            return self.bus(index)
        known = self._branches.get((kind, index), {})
        ends = [(known or row).get(end) for end in ("bus", "from_bus", "to_bus")]
        buses = [int(bus) for bus in ends if bus is not None and pd.notna(bus)]
        circuit = row.get("circuit")
        circuit = circuit if isinstance(circuit, str) else known.get("circuit")
        what = f"{kind} '{circuit}'" if circuit else f"{kind} {index}"
        if len(buses) < 2:
            return f"{what} on {self.bus(buses[0])}" if buses else what
        if known.get("name") and not circuit:
            return f"{what} ({known['name']}) from bus {buses[0]} to {buses[1]}"
        return f"{what} from {self.bus(buses[0])} to {self.number(buses[1])}"

    def short(self, row: Mapping[str, Any]) -> str:
        """A branch for the axis of a picture, as in 'line 3 (2-4)'."""
        known = self._branches.get((row["element"], row["index"]), {})
        ends = f"{row['from_bus']}-{row['to_bus']}"
        if known.get("circuit"):
            return f"{row['element']} {ends} '{known['circuit']}'"
        return f"{row['element']} {row['index']} ({known.get('name') or ends})"

    def added_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With a name after each column of buses that has none, for showing."""
        frame = frame.copy(deep=False)
        of_buses = list(frame)[:2] == ["bus", "name"]  # such a table has its names
        if self.of_buses and frame.columns.is_unique and not of_buses:
            _name_buses(frame, pd.Series(self.of_buses))
        return frame


def has_ids(net: Any) -> bool:
    """Whether the net comes from a format in which names and ids tell its elements apart."""
    return any("circuit" in net[table] or "origin_id" in net[table] for table in _WITH_CIRCUITS)


def labelled(frame: pd.DataFrame, net: Any) -> pd.DataFrame:
    """With a name after each column of buses, and the circuit of each `element` and `index`."""
    frame = frame.copy()
    _name_buses(frame, _texts(net.bus["name"]))
    # CGMES has no circuit ids, but names its equipment.
    has_circuits = any("circuit" in net[table] for table in _WITH_CIRCUITS)
    source, label = ("circuit", "circuit") if has_circuits else ("name", "element_name")
    if {"element", "index"} <= set(frame) and label not in frame:
        labels = np.full(len(frame), None)
        for table in (table for table in _WITH_CIRCUITS if source in net[table]):
            rows = (frame["element"] == table).to_numpy()
            labels[rows] = _cells(_texts(net[table][source]), frame["index"][rows])
        _insert_after(frame, "index", label, labels)
    return frame


def _name_buses(frame: pd.DataFrame, names: pd.Series) -> None:
    buses = [str(column) for column in frame if column == "bus" or str(column).endswith("_bus")]
    for column in buses:
        if names.empty or f"{column}_name" in frame or frame[column].dtype.kind not in "iuf":
            continue
        own = _cells(names, frame[column])
        if "name" not in frame or frame["name"].tolist() != [name or "" for name in own]:
            _insert_after(frame, column, f"{column}_name", own)


def _texts(column: pd.Series) -> pd.Series:
    texts = column.dropna().astype(str)
    return texts[texts != ""]


def _cells(texts: pd.Series, keys: pd.Series) -> np.ndarray:
    """The text for each key, or None."""
    rows = texts.index.get_indexer(pd.Index(keys.to_numpy(float, na_value=np.nan)))
    return np.append(texts.to_numpy(object), np.array([None]))[rows]


def _insert_after(frame: pd.DataFrame, column: str, name: str, values: np.ndarray) -> None:
    frame.insert(list(frame).index(column) + 1, name, pd.Series(values, frame.index, object))
