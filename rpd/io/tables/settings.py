"""Reads anyone's control settings, and writes them into a network."""

import os
from collections import defaultdict
from collections.abc import Collection
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rpd.core.result import Result, plain
from rpd.core.study import state_point
from rpd.errors import InputError, did_you_mean, listed
from rpd.grid.case import Case
from rpd.grid.controls import KINDS, Control, VoltageControl, controls_table, set_controls
from rpd.grid.elements import Net, assign, electrical_buses
from rpd.grid.inventory import Inventory
from rpd.grid.new_banks import add_banks
from rpd.grid.remote import hold_terminals, states_remote
from rpd.grid.sources import voltage_sources
from rpd.grid.totals import operating_point
from rpd.io.cases import CaseLike, load_case
from rpd.io.documents import is_result_path, read_result
from rpd.io.tables.headers import REMARKS
from rpd.io.tables.names import visible
from rpd.io.tables.table import InputTable, read_table

SettingsLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Result"

_OPTIONAL = (
    *("bus", "to_bus", "element", "index", "value", "after"),
    *("before", "min", "max", "ratio", "mvar", "name", *REMARKS),
    *("circuit", "element_name", "bus_name", "to_bus_name"),
)
_NONE = -1


@dataclass(frozen=True)
class Settings:
    """A table of settings, with what else the result that it comes from changes in a network."""

    table: InputTable | None
    """None for a plan of support in a network without controls."""
    banks: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The new banks of a plan of support."""
    grids: dict[int, float] = field(default_factory=dict)
    """The MW of each ext_grid in a dispatch of active power."""
    inputs: dict[str, Any] = field(default_factory=dict)
    """The options of the study that found them."""

    def apply(self, net: Net, *, schedules: bool = True) -> dict[Control, float]:
        """Write the settings into `net`, all or none, and return them.

        With `schedules`, ext_grids are scheduled at their output, so that a distributed slack
        finds a dispatch of active power in balance.
        """
        values, terminals = ({}, []) if self.table is None else _match(net, self.table)
        add_banks(net, self.banks)
        if terminals:
            hold_terminals(net, terminals)
        set_controls(net, list(values), list(values.values()))
        for index in net.ext_grid.index.intersection(list(self.grids)) if schedules else ():
            assign(net.ext_grid, [index], "scheduled_p_mw", self.grids[index])
        return values

    def record(self, net: Net, values: dict[Control, float]) -> dict[str, Any]:
        """These settings, with the values that `apply` gave, as one of `given_settings`."""
        controls = controls_table(net, list(values), np.array(list(values.values())))
        units = [{"element": "ext_grid", "index": k, "p_mw": mw} for k, mw in self.grids.items()]
        return plain({"controls": controls, "banks": self.banks, "units": units})


def load_with_settings(
    case: CaseLike,
    settings: "SettingsLike | None",
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
) -> Case:
    """`load_case`, then the settings if there are any, with this regulation and slack."""
    loaded = load_case(case).regulating(regulate, slack)
    for each in read_settings(settings):
        # A schedule that nothing uses would make this another network to a saved checkpoint.
        each.apply(loaded.net, schedules=loaded.shares_slack)
        state_point(loaded.net, operating_point(loaded.net))  # they may set active power
    return loaded


def apply_settings(net: Net, *settings: "SettingsLike | dict[str, Any]") -> None:
    """Write settings, or the `given_settings` of a result, into `net` in turn."""
    for source in settings:
        read = [_of(source, "settings")] if isinstance(source, dict) else read_settings(source)
        for each in read:
            each.apply(net)


def read_settings(settings: "SettingsLike | None") -> list[Settings]:
    """What to apply in turn: the settings that a result was itself given, and then its own."""
    if settings is None:
        return []
    if isinstance(settings, Result):
        document, name, short = settings.to_dict(), "settings", "settings"
    elif not isinstance(settings, pd.DataFrame | str | os.PathLike):
        raise InputError("settings: give a file, a DataFrame or a dispatch result.")
    elif is_result_path(settings):
        path = Path(settings)
        document, name, short = read_result(path), f"{path}, controls", path.name
    else:
        return [Settings(_table(settings, "settings"))]
    if not isinstance(rows := document.get("controls"), list) or not (
        all(isinstance(row, dict) for row in rows) and (rows or document["kind"] == "support")
    ):
        raise InputError(
            f"{short}: this result of kind '{document['kind']}' holds no control settings. "
            "Give the result of a dispatch."
        )
    given = document.get("given_settings", [])
    if not isinstance(given, list) or not all(isinstance(each, dict) for each in given):
        raise InputError(f"{short}: its given_settings are damaged. Run the study again.")
    return [*(_of(each, f"{short}, given_settings") for each in given), _of(document, short, name)]


def _of(document: dict[str, Any], name: str, table_name: str = "") -> Settings:
    """The settings that a result's JSON holds, or one of its `given_settings`."""
    try:
        rows = document["banks"] if document.get("kind", "support") == "support" else []
        banks = [(int(bank["bus"]), float(bank["mvar"]), bank.get("shunt")) for bank in rows]
        units = [unit for unit in document.get("units", ()) if unit["element"] == "ext_grid"]
        grids = {int(unit["index"]): float(unit["p_mw"]) for unit in units}
        controls, inputs = pd.DataFrame(document.get("controls")), dict(document.get("inputs", {}))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{name}: its banks, units or inputs are damaged. Run the study again."
        ) from None
    table = _table(controls, table_name or name) if len(controls) else None
    return Settings(table, pd.DataFrame(banks, columns=["bus", "mvar", "shunt"]), grids, inputs)


def _table(source: Any, name: str) -> InputTable:
    return read_table(source, required=("control",), optional=_OPTIONAL, name=name)


def _match(net: Net, table: InputTable) -> tuple[dict[Control, float], list[int]]:
    """The value of each control in the table, and the gens that it sets at their own bus."""
    if "value" not in table.columns and "after" not in table.columns:
        raise InputError(f"{table.name}: the column 'value' is missing. Add it to the header.")
    if "value" in table.columns and "after" in table.columns:
        raise InputError(f"{table.name}: there are both 'value' and 'after'. Remove one of them.")
    if not len(table):
        raise InputError(f"{table.name}: there are no settings in it. Add a row for each control.")
    matcher = _Matcher(net, of_result="after" in table.columns)
    values: dict[Control, float] = {}
    columns = (
        table.texts("control"),
        table.texts("element", ""),
        *(table.indices(name) for name in ("index", "bus", "to_bus")),
        table.numbers("value" if "value" in table.columns else "after").tolist(),
        np.fmax(table.numbers("ratio", np.nan, "pu"), table.numbers("mvar", np.nan)).tolist(),
        table.texts("circuit", ""),
    )
    for number, cells in enumerate(zip(*columns, strict=True)):
        try:
            row = _Row(visible(cells[0]).lower(), visible(cells[1]).lower(), *cells[2:])
            control = matcher.find(row)
            if control in values:
                raise InputError(f"{control.name} is set twice. Remove one of the rows.")
            values[control] = _value(net, control, row)
        except InputError as error:
            raise InputError(f"{table.where(number)}: {error}") from None
    return values, [cell[1] for c in matcher.terminals if c in values for cell in c.cells]


@dataclass(frozen=True)
class _Row:
    quantity: str
    element: str
    index: int
    bus: int
    to_bus: int
    value: float
    physical: float
    circuit: str


class _Matcher:
    """Finds the control that a row names, by its buses, by its element, or by both."""

    def __init__(self, net: Net, *, of_result: bool) -> None:
        """A result names a remote generator's own bus only if it found that it must hold that."""
        self._of_result, self._inventory = of_result, Inventory(net)
        self.terminals, self._regulated = _terminal_controls(net)
        self._group = electrical_buses(net).to_dict()
        self._kinds = {kind.quantity: kind for kind in KINDS}
        self._kinds |= {kind.physical[0]: kind for kind in KINDS if kind.physical}
        self._by_bus: dict[tuple[type, int], list[Control]] = defaultdict(list)
        self._by_index: dict[tuple[type, int], list[Control]] = defaultdict(list)
        for kind in KINDS:
            for control in kind.find(net, fixed_too=True):
                for bus in self._places(kind, control.bus, control.to_bus):
                    self._by_bus[kind, bus].append(control)
                for index in {cell[1] for cell in control.cells}:
                    self._by_index[kind, index].append(control)

    def _places(self, kind: type[Control], *buses: int | None) -> set[int]:
        given = [bus for bus in buses if bus is not None and bus != _NONE]
        return {self._group.get(bus, _NONE) if kind.by_electrical_bus else bus for bus in given}

    def find(self, row: _Row) -> Control:
        if row.quantity not in self._kinds:
            raise InputError(
                f"control '{row.quantity}' is not known.{did_you_mean(row.quantity, self._kinds)} "
                f"Choose from: {', '.join(self._kinds)}."
            )
        kind = self._kinds[row.quantity]
        places = self._places(kind, row.bus, row.to_bus)
        if not places and row.index == _NONE:
            raise InputError("the row names no place. Give its bus, or its element and index.")
        near = self._by_bus[kind, min(places)] if places else self._by_index[kind, row.index]
        found = [
            control
            for control in near
            if places <= self._places(kind, control.bus, control.to_bus)
            and any(row.element in ("", e) and row.index in (_NONE, i) for e, i, _ in control.cells)
        ]
        if row.circuit and row.index == _NONE:
            found = [control for control in found if self._has_circuit(control, row.circuit)]
        if len(found) > 1:
            raise InputError(
                f"this could be {listed((c.name for c in found), 4)}. "
                "Add the column circuit, or element and index, to say which."
            )
        if not found and kind is VoltageControl:
            found = self._at_terminal(places)
        if not found:
            named = zip(("element", "index", "bus", "to_bus"), astuple(row)[1:5], strict=True)
            place = ", ".join(f"{key} {value}" for key, value in named if value not in ("", _NONE))
            place += f", circuit {row.circuit}" if row.circuit else ""
            raise InputError(
                f"the network has nothing in service that takes {row.quantity} at {place}. "
                "Correct the row, or use the set-up that these settings were made for."
            )
        return found[0]

    def _has_circuit(self, control: Control, circuit: str) -> bool:
        ids = (self._inventory.circuit(cell[:2]) for cell in control.cells)
        return any(own is None or own.casefold() == circuit.casefold() for own in ids)

    def _at_terminal(self, places: set[int]) -> list[Control]:
        found = [c for c in self.terminals if places == {self._group[c.bus]}]
        if found and not self._of_result:
            raise InputError(
                f"{found[0].name} holds bus {self._regulated[found[0].index]}, not its own. "
                "Give that bus, and the voltage wanted there."
            )
        return found


def _terminal_controls(net: Net) -> tuple[list[Control], dict[int, int]]:
    """The set-points that plants with a remote bus would have at their own; and each gen's bus."""
    if not states_remote(net):
        return [], {}
    sources = voltage_sources(net)
    remote = sources[sources.held_column == "regulated_vm_pu"]
    controls: list[Control] = []
    for _, plant in remote.groupby(electrical_buses(net)[remote.bus].to_numpy()):
        cells = tuple(("gen", index, "vm_pu") for index in plant["index"].tolist())
        bus, present = int(plant.bus.iloc[0]), float(plant.vm_pu.iloc[0])
        controls.append(VoltageControl(cells, bus, None, 0.0, 2.0, present))
    return controls, dict(zip(remote["index"].tolist(), remote.held_bus.tolist(), strict=True))


def _value(net: Net, control: Control, row: _Row) -> float:
    """The row's value in the control's own terms."""
    value = row.value
    if row.quantity != control.quantity:
        at_0, at_1, at_2 = (control.physical_value(net, step) for step in (0.0, 1.0, 2.0))
        if at_0 == at_1 or not np.isclose(at_2 - at_1, at_1 - at_0):
            raise InputError(
                f"{control.name} does not move in equal steps of {row.quantity}. "
                f"Give its {control.quantity} instead."
            )
        value = round((value - at_0) / (at_1 - at_0), 9) + 0.0
    control.check_value(net, value)
    physical = control.physical_value(net, value)
    if control.physical and abs(physical - row.physical) > 1e-6:
        column = control.physical[1]
        raise InputError(
            f"position {value:g} of {control.name} gives {column} {physical:g} in this network, "
            f"but the row says {row.physical:g}. Use the set-up that these settings were made "
            f"for, or delete the column '{column}' if you changed the position."
        )
    return value
