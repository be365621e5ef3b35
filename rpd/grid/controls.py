"""What a dispatch may move in a network."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.errors import InputError, listed
from rpd.grid.capability import Capability
from rpd.grid.elements import (
    CONTROL_FLAG,
    Net,
    Scaling,
    assign,
    capabilities,
    electrical_buses,
    flags,
    in_service,
    numbers,
    reactive_limits,
    shunt_power,
    voltage_limits,
    voltage_sources,
)
from rpd.grid.step_tables import tabulated_ranges

VOLTAGE, TAP, STEP, REACTIVE = "vm_pu", "tap_pos", "shunt_step", "q_mvar"
MAX_POSITIONS = 1000
_TAP_TYPES = ("Ratio", "Symmetrical", "Ideal")

Cell = tuple[str, int, str]
"""A table's name, an index and a column."""


@dataclass(frozen=True)
class Control:
    quantity: str
    cells: tuple[Cell, ...]
    """Where its value is written. All voltage sources of an electrical bus move together."""
    bus: int
    to_bus: int | None
    low: float
    high: float
    present: float
    """This may lie between steps or out of range."""
    curve: Capability | None = field(default=None, compare=False)
    """Where the range depends on a unit's output."""

    @property
    def element(self) -> str:
        return self.cells[0][0]

    @property
    def index(self) -> int:
        return self.cells[0][1]

    @property
    def integer(self) -> bool:
        return self.quantity in (TAP, STEP)

    @property
    def positions(self) -> Floats:
        """Every step of a tap or a bank."""
        return np.arange(self.low, self.high + 1)

    @property
    def name(self) -> str:
        place = f"bus {self.bus}" if self.to_bus is None else f"{self.bus}-{self.to_bus}"
        return f"{self.element} {self.index} ({place})"


def find_controls(net: Net) -> tuple[tuple[Control, ...], list[str]]:
    """The net's controls, and remarks on those that cannot be used or are out of range."""
    taps, idle = tap_controls(net)
    found = [*voltage_controls(net), *taps, *step_controls(net), *reactive_controls(net)]
    movable = tuple(c for c in found if not c.low == c.high == c.present)
    for control in movable:
        if control.low > control.high:
            raise InputError(
                f"{control.name}: the lowest {control.quantity} ({control.low:g}) is above the "
                f"highest ({control.high:g}). Correct its limits."
            )
        if control.integer and control.high - control.low >= MAX_POSITIONS:
            raise InputError(
                f"{control.name} has more than {MAX_POSITIONS} positions. Use larger steps."
            )
        ends = (control.low, control.high) if control.quantity == TAP else ()
        if any(physical_value(net, control, end) <= 0 for end in ends):
            raise InputError(
                f"{control.name}: its range includes a ratio of 0 or less. "
                "Correct tap_min, tap_max or tap_step_percent."
            )
    return movable, _remarks(idle, movable)


def setting_notes(net: Net, *, tap_ranges: bool) -> list[str]:
    """For a study that moves nothing: taps and banks that are not set as they seem to be."""
    idle = []
    for element in ("trafo", "trafo3w"):
        table = in_service(net, element)
        moved = np.abs(numbers(table, "tap_pos") - numbers(table, "tap_neutral", 0)) > 0
        idle += [f"{element} {index}" for index in table.index[moved & ~tap_works(table)]]
    taps = tap_controls(net, fixed_too=True)[0] if tap_ranges else []
    return _remarks(idle, [*taps, *step_controls(net, fixed_too=True)])


def _remarks(idle: list[str], controls: Sequence[Control]) -> list[str]:
    notes = []
    if idle:
        notes.append(
            f"The taps of {listed(idle)} have no effect in pandapower and are not controls. "
            "Give them tap_changer_type, tap_side, tap_neutral, tap_pos and a step; "
            "one at a star point needs tap_step_degree too."
        )
    if outside := [c.name for c in controls if c.present < c.low or c.present > c.high]:
        notes.append(f"Set outside the allowed range at present: {listed(outside, 4)}.")
    return notes


def voltage_controls(net: Net, *, fixed_too: bool = False) -> list[Control]:
    """One for each electrical bus with a voltage source, within the limits of its buses."""
    group = electrical_buses(net)
    lows, highs = (pd.Series(limit, net.bus.index).groupby(group) for limit in voltage_limits(net))
    low, high = lows.max().to_dict(), highs.min().to_dict()
    sources = voltage_sources(net)
    members: dict[int, list[dict]] = {}
    for label, source in zip(group[sources.bus], sources.to_dict("records"), strict=True):
        members.setdefault(label, []).append(source)
    return [
        Control(
            VOLTAGE,
            tuple((s["element"], s["index"], s["column"]) for s in rows),
            *(rows[0]["bus"], None, low[label], high[label], rows[0]["vm_pu"]),
        )
        for label, rows in members.items()
        if fixed_too or any(source["control"] for source in rows)
    ]


def tap_controls(net: Net, *, fixed_too: bool = False) -> tuple[list[Control], list[str]]:
    """The working tap changers, and the names of those with a range but no effect."""
    controls, idle = [], []
    for element in ("trafo", "trafo3w"):
        table = in_service(net, element)
        low, high = np.ceil(numbers(table, "tap_min")), np.floor(numbers(table, "tap_max"))
        present, working = numbers(table, "tap_pos"), tap_works(table)
        ranged = flags(table, CONTROL_FLAG, True) & (low != high) & np.isfinite(low + high)
        idle += [f"{element} {index}" for index in table.index[ranged & ~working]]
        if not fixed_too:
            free = ranged & working
            low[free], high[free] = tabulated_ranges(
                net, element, table.index[free], low[free], high[free]
            )
        buses = table[["hv_bus", "lv_bus"]].to_numpy(dtype=int).tolist()
        for row in np.flatnonzero(working & (ranged | fixed_too)):
            cell = (element, int(table.index[row]), "tap_pos")
            span = (float(low[row]), float(high[row]), float(present[row]))
            controls.append(Control(TAP, (cell,), buses[row][0], buses[row][1], *span))
    return controls, idle


def tap_works(table: pd.DataFrame) -> np.ndarray:
    described = table.reindex(columns=["tap_changer_type", "tap_side"])
    stepped = (numbers(table, "tap_step_percent", 0) != 0) | (
        (numbers(table, "tap_step_degree", 0) != 0) & (described.tap_changer_type == "Ideal")
    )
    by_formula = (
        described.tap_changer_type.isin(_TAP_TYPES)
        & np.isfinite(numbers(table, "tap_neutral"))
        & stepped
    )
    # At a star point, pandapower turns a missing angle into a missing step.
    by_formula &= ~flags(table, "tap_at_star_point") | np.isfinite(
        numbers(table, "tap_step_degree")
    )
    sides = ["hv", "mv", "lv"] if "mv_bus" in table else ["hv", "lv"]
    sided = described.tap_side.isin(sides) & np.isfinite(numbers(table, "tap_pos"))
    return (sided & (by_formula | flags(table, "tap_dependency_table"))).to_numpy(dtype=bool)


def step_controls(net: Net, *, fixed_too: bool = False) -> list[Control]:
    table = in_service(net, "shunt")
    table = table[flags(table, CONTROL_FLAG, True) | fixed_too]
    high = np.floor(numbers(table, "max_step", 1))
    low = np.zeros_like(high)
    if not fixed_too:
        low, high = tabulated_ranges(net, "shunt", table.index, low, high)
    spans = np.column_stack([low, high, numbers(table, "step")]).tolist()
    return [
        Control(STEP, (("shunt", int(i), "step"),), int(bus), None, *span)
        for i, bus, span in zip(table.index, table.bus, spans, strict=True)
    ]


def reactive_controls(net: Net, *, fixed_too: bool = False) -> list[Control]:
    table = in_service(net, "sgen")
    table = table[flags(table, CONTROL_FLAG) | fixed_too]
    curves, controls = capabilities(net, "sgen"), []
    limits = np.transpose(reactive_limits(net, "sgen", table)).tolist()
    rows = zip(table.index, table.bus, limits, table.q_mvar, table.scaling, strict=True)
    for index, bus, (low, high), q, scaling in rows:
        if curve := curves.get(index):
            # A curve limits what the unit injects, which is its setting times its scaling.
            ends = np.sort(np.array([curve.min_q_mvar, curve.max_q_mvar]) / (scaling or 1), axis=0)
            curve = replace(curve, min_q_mvar=ends[0], max_q_mvar=ends[1])
            low, high = map(float, curve.limits())
        if not fixed_too and np.isinf(high - low):
            raise InputError(
                f"sgen {index} is a control but has no range. Give it min_q_mvar and max_q_mvar."
            )
        cell = ("sgen", int(index), "q_mvar")
        controls.append(Control(REACTIVE, (cell,), int(bus), None, low, high, q, curve))
    return controls


def control_ranges(controls: Sequence[Control], scaling: Scaling) -> tuple[Floats, Floats]:
    """The lowest and the highest setting of each control, at each point of `scaling`."""
    low = np.tile([control.low for control in controls], (len(scaling.factors), 1))
    high = np.tile([control.high for control in controls], (len(scaling.factors), 1))
    columns = {element: column for column, element in enumerate(scaling.elements)}
    for k, control in enumerate(controls):
        if control.curve and (unit := (control.element, control.index)) in columns:
            low[:, k], high[:, k] = control.curve.limits(scaling.factors[:, columns[unit]])
    return low, high


def set_controls(net: Net, controls: Sequence[Control], values: Sequence[float] | Floats) -> None:
    columns: dict[tuple[str, str], dict[int, float]] = {}
    for control, value in zip(controls, values, strict=True):
        for element, index, column in control.cells:
            columns.setdefault((element, column), {})[index] = value
    for (element, column), cells in columns.items():
        assign(net[element], list(cells), column, list(cells.values()))


def physical_value(net: Net, control: Control, value: float) -> float:
    """A tap's ratio or a bank's capacitive Mvar at 1 pu; NaN where there is no such number."""
    if control.quantity == STEP:
        return 0.0 - float(shunt_power(net, control.index, np.array([value]))[0].imag)
    if control.quantity != TAP:
        return np.nan
    table = net[control.element]

    def cell(column: str) -> object:
        found = table.at[control.index, column] if column in table else None
        return None if pd.isna(found) else found

    plain = cell("tap_changer_type") == "Ratio" and not cell("tap_step_degree")
    if not plain or cell("tap_dependency_table"):
        return np.nan
    neutral, percent = (table.at[control.index, c] for c in ("tap_neutral", "tap_step_percent"))
    return float(1 + (value - neutral) * percent / 100)


def controls_table(net: Net, controls: Sequence[Control], after: Floats) -> pd.DataFrame:
    """Each control before and after. It can be read back as a table of settings."""
    rows = []
    for c, value in zip(controls, after.tolist(), strict=True):
        physical = physical_value(net, c, value)
        ratio, mvar = (physical if c.quantity == kind else np.nan for kind in (TAP, STEP))
        place = (c.quantity, c.element, c.index, c.bus, c.to_bus)
        rows.append((*place, c.present, value, c.low, c.high, ratio, mvar))
    names = "control element index bus to_bus before after min max ratio mvar"
    return pd.DataFrame(rows, columns=names.split()).astype({"to_bus": "Int64"})
