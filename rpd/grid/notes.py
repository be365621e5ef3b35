"""Notes on what a net states and the studies do not follow, or follow in a way to be known."""

import numpy as np

from rpd.core.notes import Info, note_on
from rpd.errors import listed
from rpd.grid.controls import Control, ReactiveControl
from rpd.grid.elements import CONTROL_FLAG, Net, flags, in_service, numbers
from rpd.grid.power import rated_power
from rpd.grid.sources import has_curve, own_voltage_ranges, reactive_limits, voltage_limits

_SETTABLE = ("ext_grid", "gen", "sgen", "storage", "trafo", "trafo3w", "shunt")
_FIXED = ("load", "motor", "ward", "xward", "dcline", "line", "impedance", "bus")
_DEVICES = ("svc", "ssc", "tcsc", "vsc", "asymmetric_load", "asymmetric_sgen", "switch")
_BEYOND_MVAR = 1e-6  # less would report rounding


def statement_notes(net: Net) -> list[str]:
    """For every study."""
    notes = _voltage_ranges(net)
    sgens = in_service(net, "sgen")
    q, (low, high) = rated_power(sgens, "sgen").imag, reactive_limits(net, "sgen", sgens)
    if len(beyond := sgens.index[np.fmax(low - q, q - high) > _BEYOND_MVAR]):
        notes.append(
            f"The reactive power of sgen {listed(beyond)} is set beyond its limits or its "
            "capability curve. It stays so, unless a dispatch has it as a control."
        )
    return notes + _wider_curves(net)


def control_notes(net: Net, controls: tuple[Control, ...]) -> list[str]:
    """For the studies that move controls: where the net asks for others than those found."""
    moved = {cell[:2] for control in controls for cell in control.cells}
    wanted, unwanted, asked, overruled = [], [], [], []
    for element in (*_SETTABLE, *_FIXED, *_DEVICES):
        table = net.get(element)
        if table is None or not {CONTROL_FLAG, "controllable"} & set(table.columns):
            continue
        table = table[flags(table, "in_service", True)]
        ours, theirs = numbers(table, CONTROL_FLAG), numbers(table, "controllable")
        is_moved = np.array([(element, index) in moved for index in table.index], dtype=bool)
        names = np.array([f"{element} {index}" for index in table.index], dtype=object)
        asked += names[(ours > 0) & ~is_moved].tolist()
        overruled += names[(ours == 0) & is_moved].tolist()
        # The flag makes these devices regulate, which is followed. MATPOWER data does not state it.
        if element not in _DEVICES and "matpower_branch" not in {*net.line, *net.trafo}:
            wanted += names[np.isnan(ours) & (theirs > 0) & ~is_moved].tolist()
            unwanted += names[np.isnan(ours) & (theirs == 0) & is_moved].tolist()

    notes = []
    if asked:
        notes.append(
            f"{CONTROL_FLAG} has no effect on {listed(asked, 4)}. A control is the voltage of a "
            "gen or ext_grid, a tap, a shunt's step, or the reactive power of an sgen or a storage "
            "unit, and needs a range."
        )
    if overruled:
        notes.append(
            f"The set-point of {listed(overruled, 4)} moves although {CONTROL_FLAG} is false, "
            "since another source at the same bus is a control."
        )
    if unwanted:
        notes.append(
            f"'controllable' is false for {listed(unwanted, 4)}, but is not read: each is a "
            f"control. To hold one, set {CONTROL_FLAG} or a set-up's 'control' to false."
        )
    if wanted:
        notes.append(
            f"'controllable' is true for {listed(wanted, 4)}, but is not read: none is a control. "
            f"{CONTROL_FLAG} or a set-up's 'control' makes reactive power one."
        )
    return notes


def scaling_notes(net: Net, controls: tuple[Control, ...]) -> list[str]:
    """For the studies that vary generation."""
    sgens = in_service(net, "sgen")
    dispatched = [control.index for control in controls if isinstance(control, ReactiveControl)]
    fixed = sgens.index[has_curve(sgens)].difference(dispatched)
    if fixed.empty:
        return []
    return [
        f"The reactive power of sgen {listed(fixed)} is scaled with its output, whatever its "
        f"capability curve says. With {CONTROL_FLAG} it keeps to the curve."
    ]


def _voltage_ranges(net: Net) -> list[str]:
    low, high = voltage_limits(net)
    narrowing, unmet = [], []
    for (element, index), row, own_low, own_high in own_voltage_ranges(net):
        if low[row] < own_low or high[row] > own_high:
            unmet.append(f"{element} {index}")
        elif own_low > net.bus.min_vm_pu.iloc[row] or own_high < net.bus.max_vm_pu.iloc[row]:
            narrowing.append(f"{element} {index}")
    notes = note_on(narrowing, Info("The own voltage range of {} narrows its bus's limits."))
    if unmet:
        notes.append(
            f"The own voltage range of {listed(unmet, 4)} is not used, since no voltage in it "
            "meets the other limits of its bus. Correct min_vm_pu and max_vm_pu."
        )
    return notes


def _wider_curves(net: Net) -> list[str]:
    wider = []
    for element in ("gen", "sgen"):
        table = in_service(net, element)
        table = table[has_curve(table)]
        low, high = reactive_limits(net, element, table)
        beyond = np.fmax(numbers(table, "min_q_mvar") - low, high - numbers(table, "max_q_mvar"))
        wider += [f"{element} {index}" for index in table.index[beyond > _BEYOND_MVAR]]
    text = (
        "The capability curves of {} hold in place of their narrower min_q_mvar and max_q_mvar, "
        "as in pandapower."
    )
    return note_on(wider, Info(text))
