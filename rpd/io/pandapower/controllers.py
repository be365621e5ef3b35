"""pandapower's controllers and SimBench's autoTap, as the columns and tables that rpd follows.

No controller is run: only its attributes are read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.notes import Info
from rpd.grid.bands import BAND_COLUMNS
from rpd.grid.elements import BRANCH_BUSES, CONTROL_FLAG, Net, assign, flags, numbers
from rpd.grid.sources import reactive_limits
from rpd.io.converted.remarks import Remarks
from rpd.io.pandapower.const_control import controlled_values, keep_tables, lost_its_zone

_NOT_RUN = "These pandapower controllers are not run: {}."
_LEAST_STEP_PU = 0.01  # where a tap has no step of its ratio to go by
_MARGIN_PU = 0.001  # as pandapower's own: a step can move a voltage by more than its percent


@dataclass(frozen=True)
class Controller:
    index: Any
    module: str
    kind: str
    attributes: dict[str, Any]
    turn: tuple[float, float] = (0, 0)
    """Its last level, and its order there. Of two that set one value, the later holds."""

    def __str__(self) -> str:
        return f"{self.kind[:60]} {self.index}"

    def get(self, *keys: str) -> Any:
        """The first of these attributes that it has. Older pandapowers have other names."""
        value = next((self.attributes[key] for key in keys if key in self.attributes), None)
        return value.value if isinstance(value, Enum) else value

    def numbers(self, *keys: str) -> Floats:
        return np.asarray(self.get(*keys), dtype=float).ravel()


def follow_regulation(net: Net, controllers: list[Controller] | None = None) -> list[str]:
    """Fill the empty cells of regulation in place. By default, from the net's own controllers."""
    remarks = Remarks()
    if controllers is None:
        controllers = _in_service(net)
    drooping = {str(c.get("controller_idx")) for c in controllers if "Droop" in c.kind}
    tables: list[pd.DataFrame] = []
    followed = _FOLLOWED | {"ConstControl": partial(_profile, tables)}
    # Profiles overwrite one another, in the order in which pandapower runs them.
    in_turn = sorted((c for c in controllers if c.kind == "ConstControl"), key=lambda c: c.turn)
    for controller in [*(c for c in controllers if c.kind != "ConstControl"), *in_turn]:
        follow = followed.get(controller.kind)
        own_class = not controller.module.startswith("pandapower.")
        if not follow or own_class or str(controller.index) in drooping:
            remarks.add(_NOT_RUN, controller)
        else:
            try:
                follow(net, controller, remarks)
            except (ValueError, TypeError, LookupError, OverflowError):
                remarks.add(
                    "These controllers are not followed, as they name an element that is not "
                    "there, or lack a valid set-point: {}.",
                    controller,
                )
    if tables:
        keep_tables(net, tables)
    for element in ("trafo", "trafo3w"):
        _auto_taps(net, element, remarks)
    return remarks.notes()


def _in_service(net: Net) -> list[Controller]:
    table = net.get("controller")
    if not isinstance(table, pd.DataFrame) or "object" not in table:
        return []
    found = []
    for index, row in table[flags(table, "in_service")].iterrows():
        kind, attributes = type(row["object"]), getattr(row["object"], "__dict__", {})
        turn = turn_of(row.get("level"), row.get("order"))
        found.append(Controller(index, kind.__module__, kind.__name__, attributes, turn))
    return found


def turn_of(level: Any, order: Any) -> tuple[float, float]:
    """From a row of the controller table, where a controller may have several levels."""
    try:
        last, place = (np.nan_to_num(np.asarray(own, float)).max() for own in (level, order))
    except (TypeError, ValueError):
        return 0, 0
    return float(last), float(place)


def _rows(net: Net, element: str, indices: Floats) -> pd.DataFrame:
    if not len(indices) or not np.isin(indices, net[element].index).all():
        raise KeyError(element)
    return net[element].loc[pd.unique(indices.astype(np.int64))]


def _profile(
    tables: list[pd.DataFrame], net: Net, controller: Controller, remarks: Remarks
) -> None:
    values = controlled_values(net, controller.attributes)
    if values is None:
        remarks.add(_NOT_RUN, controller)
    else:
        tables.append(values)
        if lost_its_zone(controller.attributes):
            remarks.add(
                "pandapower's JSON keeps no time zone. If the times of {} had one, they are in UTC "
                "here. To see local times, remove the zone before saving (tz_localize(None)), or "
                "give the net itself.",
                controller,
            )


def _tap(net: Net, controller: Controller, remarks: Remarks) -> None:
    element = {"trafo": "trafo", "trafo3w": "trafo3w"}[controller.get("element", "trafotable")]
    rows = _rows(net, element, controller.numbers("element_index", "tid"))
    if controller.kind == "DiscreteTapControl":
        low, high = controller.numbers("vm_lower_pu"), controller.numbers("vm_upper_pu")
    else:
        low, high = _one_step(rows, controller.numbers("vm_set_pu"))
    _give_bands(net, element, rows.index, rows[f"{controller.get('side')}_bus"], low, high, remarks)
    if controller.kind == "ContinuousTapControl":
        remarks.add(
            Info(
                "Taps move in whole steps, so these keep a band of one step round their "
                "set-point: {}."
            ),
            controller,
        )


def _shunt(net: Net, controller: Controller, remarks: Remarks) -> None:
    rows = _rows(net, "shunt", controller.numbers("shunt_index"))
    buses = _rows(net, "bus", controller.numbers("controlled_bus")).index
    vm_pu, tolerance = controller.numbers("vm_set_pu"), controller.numbers("tol")
    _give_bands(net, "shunt", rows.index, buses, vm_pu - tolerance, vm_pu + tolerance, remarks)


def _one_step(taps: pd.DataFrame, vm_pu: Floats) -> tuple[Floats, Floats]:
    step = np.abs(numbers(taps, "tap_step_percent", 0)) / 100
    half = np.where(step > 0, step, _LEAST_STEP_PU) / 2 + _MARGIN_PU
    return vm_pu - half, vm_pu + half


def _give_bands(
    net: Net, element: str, rows: pd.Index, buses: Any, low: Floats, high: Floats, remarks: Remarks
) -> None:
    if not ((low > 0) & (low <= high) & (high < 2)).all():
        raise ValueError("no band")
    table = net[element]
    new = np.column_stack([np.broadcast_to(part, len(rows)) for part in (buses, low, high)])
    old = np.column_stack([numbers(table.loc[rows], column) for column in BAND_COLUMNS])
    free = np.isnan(old[:, 0])
    for column, values in zip(BAND_COLUMNS, new.T, strict=True):
        assign(table, rows[free], column, values[free])
    for index in rows[~free & ~np.isclose(old, new).all(axis=1)]:
        remarks.add(
            "These keep the band that they have already, not that of a further controller: {}.",
            f"{element} {index}",
        )


def _station(net: Net, controller: Controller, remarks: Remarks) -> None:
    """Followed where it holds one bus's voltage, by sgens or by the gens of one bus."""
    get = controller.get
    holds_voltage = get("control_modus", "voltage_ctrl") in ("V_ctrl", True)
    output = get("output_element"), get("output_variable")
    if not holds_voltage or output not in (("sgen", "q_mvar"), ("gen", "vm_pu")):
        remarks.add(_NOT_RUN, controller)
        return
    measured = "input_element_index" if get("input_element") == "res_bus" else "bus_idx"
    buses = _rows(net, "bus", controller.numbers(measured)).index
    units = _rows(net, output[0], controller.numbers("output_element_index"))
    (vm_pu,) = controller.numbers("set_point")
    shares = np.broadcast_to(controller.numbers("output_values_distribution"), len(units))
    if not 0 < vm_pu < 2 or not np.isfinite(shares).all():
        raise ValueError("no set-point")
    if len(buses) > 1 or (output[0] == "gen" and units.bus.nunique() > 1):
        remarks.add(_NOT_RUN, controller)
        return
    if output[0] == "sgen":
        active = flags(units, "in_service") & (shares > 0)
        gens = _as_gens(net, units[active], vm_pu, remarks)
        assign(net.gen, gens, "regulation_share", shares[active])
    else:
        gens = units.index[np.isnan(numbers(units, "regulated_bus"))].tolist()
    assign(net.gen, gens, "regulated_bus", buses[0])
    assign(net.gen, gens, "regulated_vm_pu", vm_pu)
    if controller.index in net.controller.index:
        # The columns stand for it now. Read again, it would undo a set-point that has moved.
        net.controller.at[controller.index, "in_service"] = False


def _as_gens(net: Net, sgens: pd.DataFrame, vm_pu: float, remarks: Remarks) -> list[int]:
    gens = []
    limits = np.transpose(reactive_limits(net, "sgen", sgens))
    for sgen, ends in zip(sgens.itertuples(), limits, strict=True):
        gen = pp.create_gen(net, sgen.bus, sgen.p_mw, vm_pu, name=sgen.name, scaling=sgen.scaling)
        for column, limit in zip(("min_q_mvar", "max_q_mvar"), ends, strict=True):
            assign(net.gen, gen, column, limit if np.isfinite(limit) else np.nan)
        net.sgen.at[sgen.Index, "in_service"] = False
        gens.append(int(gen))
        remarks.add(
            Info(
                "To hold the voltage of their station controller, sgens are replaced by gens: {}."
            ),
            f"sgen {sgen.Index} by gen {gen}",
        )
    return gens


def _auto_taps(net: Net, element: str, remarks: Remarks) -> None:
    table = net[element]
    if "autoTap" not in table:
        return
    automatic, banded = flags(table, "autoTap"), np.isfinite(numbers(table, "regulated_bus"))
    _give_tap_types(table, element, table[automatic & banded], remarks)
    rows = table[automatic & ~banded]
    if rows.empty:
        return
    sides = rows.reindex(columns=["autoTapSide"]).autoTapSide.astype(str).str.lower() + "_bus"
    low, high = _one_step(rows, numbers(rows, "autoTapSetp"))
    usable = sides.isin(BRANCH_BUSES[element]).to_numpy() & (low > 0) & (high < 2)
    for index in rows.index[~usable]:
        remarks.add(
            "autoTap is not followed without an autoTapSide and an autoTapSetp in per unit: {}.",
            f"{element} {index}",
        )
    buses = [rows.at[index, side] for index, side in sides[usable].items()]
    rows = rows[usable]
    _give_bands(net, element, rows.index, buses, low[usable], high[usable], remarks)
    for index in rows.index:
        remarks.add(
            Info("autoTap gives {} a band of one step round autoTapSetp."), f"{element} {index}"
        )
    _give_tap_types(table, element, rows, remarks)


def _give_tap_types(
    table: pd.DataFrame, element: str, rows: pd.DataFrame, remarks: Remarks
) -> None:
    """SimBench gives no type. Its taps then regulate, but all else stays as pandapower has it."""
    untyped = rows.index[rows.reindex(columns=["tap_changer_type"]).tap_changer_type.isna()]
    if untyped.empty:
        return
    table["tap_changer_type"] = table.reindex(columns=["tap_changer_type"]).astype(object)
    table.loc[untyped, "tap_changer_type"] = "Ratio"
    assign(table, untyped, "tap_pos", numbers(table.loc[untyped], "tap_neutral"))
    assign(table, untyped, CONTROL_FLAG, numbers(table.loc[untyped], CONTROL_FLAG, 0))
    for index in untyped:
        remarks.add(
            "Without a tap_changer_type, pandapower ignores the taps of {}. They stand at neutral "
            "until they regulate, and are no controls unless a set-up's [[taps]] gives their type.",
            f"{element} {index}",
        )


_FOLLOWED: dict[str, Callable[[Net, Controller, Remarks], None]] = {
    "DiscreteTapControl": _tap,
    "ContinuousTapControl": _tap,
    "DiscreteShuntController": _shunt,
    "BinarySearchControl": _station,
}
