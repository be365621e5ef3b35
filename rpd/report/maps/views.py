"""What a map shows. A page lists its views; the report and `plot()` draw them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.headings import term
from rpd.core.violations import by_kind, noun_of, size_text

Network: TypeAlias = Mapping[str, Any]
MarkKind: TypeAlias = Literal["violation", "outage", "moved", "unit", "named"]

VOLTAGE = "Voltage, pu"
_MOVED = 5e-5  # less does not show in four decimals


@dataclass(frozen=True)
class Mark:
    kind: MarkKind
    at: Mapping[str, Any]
    """A table's row, or just its `bus`, or the `element` and `index` of a branch."""
    text: str = ""
    """Shown on hovering."""


@dataclass(frozen=True)
class View:
    """One colouring of the network. Views with the same `label` share a colour scale."""

    name: str
    values: Mapping[int, float]
    """By bus. A bus without one is hollow."""
    label: str = VOLTAGE
    loading: Sequence[float | None] = ()
    """In percent, for each of the network's `branches`: from a state, or from `loading_of`."""
    marks: Sequence[Mark] = ()
    caption: str = ""
    top: float | None = None
    """Where the colour scale ends, if a few values would leave one colour for the rest."""
    focused: bool = False
    """Whether choosing it zooms to its outages and violations, and compares it with the first."""

    @property
    def heading(self) -> str:
        """What stands over the map while it is shown."""
        if self.focused:
            return f"After the outage of {self.name}"
        quantity = self.label.partition(",")[0]
        if self.label == VOLTAGE:
            quantity = "Voltages and loading" if len(self.loading) else "Voltages"
        says_it = quantity.partition(" ")[0].removesuffix("s").lower() in self.name.lower()
        return self.name if says_it else f"{quantity}: {self.name}"


@dataclass(frozen=True)
class NetworkViews:
    network: Network
    views: Sequence[View] = field(default_factory=list)


def state_of(network: Network | None, name: str = "solved") -> Mapping[str, Any]:
    """A state that `solved_sketch` kept. It is empty if there is none."""
    return (network or {}).get("states", {}).get(name, {})


def voltages_of(network: Network | None, state: Mapping[str, Any]) -> dict[int, float]:
    pairs = zip((network or {}).get("buses", ()), state.get("vm_pu", ()), strict=False)
    return {bus: vm for bus, vm in pairs if vm is not None}


def by_bus(table: pd.DataFrame, column: str) -> dict[int, float]:
    values = table[column].to_numpy(float, na_value=np.nan).tolist()
    return dict(zip(table["bus"].tolist(), values, strict=True))


def loading_of(network: Network | None, table: pd.DataFrame, column: str) -> list[float | None]:
    """A column of a table with `element` and `index`, as a view's `loading`."""
    keys = zip(table["element"], table["index"], strict=True)
    known = dict(zip(keys, table[column].tolist(), strict=True))
    branches = (network or {}).get("branches", {"element": [], "index": []})
    return [known.get(key) for key in zip(branches["element"], branches["index"], strict=True)]


def bus_marks(kind: MarkKind, buses: Iterable[int]) -> list[Mark]:
    return [Mark(kind, {"bus": bus}) for bus in buses]


def violation_marks(violations: pd.DataFrame) -> list[Mark]:
    return list(map(violation_mark, records(by_kind(violations))))


def violation_mark(row: Mapping[str, Any]) -> Mark:
    """It names the row's time and outage, if it has any: the view may be of another state."""
    pairs = (("at", row.get("time")), ("after", row.get("outage")))
    when = "".join(f", {word} {text}" for word, text in pairs if isinstance(text, str) and text)
    return Mark("violation", row, f"{noun_of(row['limit']).capitalize()}{when}: {size_text(row)}")


def moved_marks(controls: pd.DataFrame) -> list[Mark]:
    """For the controls whose `after` is not their `before`."""
    marks = []
    for row in records(controls):
        if abs(row["after"] - row["before"]) > _MOVED:
            change = " to ".join(f"{round(row[key], 4):z.12g}" for key in ("before", "after"))
            text = f"Moved {row['element']} {row['index']} ({term(row['control'])}): {change}"
            marks.append(Mark("moved", row, text))
    return marks


def unit_marks(units: pd.DataFrame) -> list[Mark]:
    """For new DG units or banks, with their sizes."""
    marks = []
    for row in records(units):
        sizes = (("p_mw", "MW"), ("q_mvar", "Mvar"), ("mvar", "Mvar"))
        texts = [f"{row[key]:.5g} {unit}" for key, unit in sizes if abs(row.get(key, 0)) > 0]
        marks.append(Mark("unit", {"bus": row["bus"]}, f"New: {', '.join(texts) or 'nothing'}"))
    return marks


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """As `to_dict("records")`, and several times quicker."""
    names, columns = list(map(str, table)), [column.tolist() for _, column in table.items()]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
