"""What a dispatch may move in a network. Each kind of control has a module and a place in KINDS."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.core.notes import Info, note_on
from rpd.grid.controls.active import ActiveControl, active_controls
from rpd.grid.controls.banks import BankControl
from rpd.grid.controls.base import Control
from rpd.grid.controls.gangs import join, parallel_taps
from rpd.grid.controls.reactive import ReactiveControl
from rpd.grid.controls.storage import StorageControl
from rpd.grid.controls.taps import TapControl, idle_tap_notes
from rpd.grid.controls.voltage import VoltageControl
from rpd.grid.elements import Net, assign, rows_of
from rpd.grid.generation import Generator
from rpd.grid.scaling import Scaling
from rpd.grid.sources import voltage_sources

KINDS: list[type[Control]] = [
    VoltageControl,
    TapControl,
    BankControl,
    ReactiveControl,
    StorageControl,
    ActiveControl,
]


def find_controls(
    net: Net, generation: Sequence[Generator] = ()
) -> tuple[tuple[Control, ...], list[str]]:
    """The net's controls, and remarks on those that cannot be used or are out of range."""
    found = [control for kind in KINDS for control in kind.find(net)]
    found += active_controls(net, generation)
    movable = tuple(c for c in found if not c.low == c.high == c.present)
    for control in movable:
        control.check_range(net)
    return movable, idle_tap_notes(net, moving=True) + _range_notes(movable)


def without_fixed(
    net: Net, controls: tuple[Control, ...], fixed: Collection[str]
) -> tuple[Control, ...]:
    """Less those that `fixed` names: 'taps', 'shunts', and the voltage of each 'slack'."""
    if not fixed:
        return controls
    sources = voltage_sources(net)
    slacks = set(rows_of(sources[sources.slack], "element", "index", "column"))

    def kind(control: Control) -> str | None:
        if not slacks.isdisjoint(control.cells):
            return "slack"
        return {TapControl: "taps", BankControl: "shunts"}.get(type(control))

    return tuple(control for control in controls if kind(control) not in fixed)


def setting_notes(net: Net, *, tap_ranges: bool) -> list[str]:
    """For a study that moves nothing: taps and banks that are not set as they seem to be."""
    taps = TapControl.find(net, fixed_too=True) if tap_ranges else []
    stepped = [*taps, *BankControl.find(net, fixed_too=True)]
    return idle_tap_notes(net, moving=False) + _range_notes(stepped)


def _range_notes(controls: Sequence[Control]) -> list[str]:
    outside = [
        c.name
        for control in controls
        for c in control.gang or [control]
        if c.present < c.low or c.present > c.high
    ]
    return note_on(outside, "Set outside the allowed range at present: {}.")


def control_ranges(controls: Sequence[Control], scaling: Scaling) -> tuple[Floats, Floats]:
    """The lowest and the highest setting of each control, at each point of `scaling`."""
    low, high = np.empty((2, len(scaling.factors), len(controls)))
    for k, control in enumerate(controls):
        low[:, k], high[:, k] = control.range_at(scaling) or (control.low, control.high)
    return low, high


def each_device(
    controls: Sequence[Control], values: Sequence[float] | Floats
) -> list[tuple[Control, float]]:
    """The controls with their values, but each device of a gang by itself."""
    pairs = zip(controls, values, strict=True)
    return [device for control, value in pairs for device in control.devices(value)]


def device_controls(controls: Sequence[Control]) -> Ints:
    """For each of `each_device`, the place of its control."""
    return np.arange(len(controls)).repeat([len(control.gang) or 1 for control in controls])


def gang_parallel_taps(net: Net) -> None:
    """Let all parallel transformers move together, in place."""
    taps = [tap for control in TapControl.find(net) for tap in control.gang or [control]]
    for places in parallel_taps(net, taps):
        join(net, [(taps[k].element, taps[k].index) for k in places])


def split_notes(net: Net, controls: Sequence[Control], settings: Sequence[Floats]) -> list[str]:
    """Names the parallel transformers that any of these rows of settings puts apart."""
    owners = [k for k, control in enumerate(controls) if isinstance(control, TapControl)]
    taps, rows = [controls[k] for k in owners], np.array(settings)[:, owners]
    split = [
        " and ".join(taps[k].name for k in places)
        for places in parallel_taps(net, taps)
        if np.ptp(rows[:, places], axis=1).any()
    ]
    text = "Parallel transformers stand on different taps: {}. --gang-taps keeps them on one."
    return note_on(split, Info(text), most=3)


def set_controls(net: Net, controls: Sequence[Control], values: Sequence[float] | Floats) -> None:
    columns: dict[tuple[str, str], dict[int, float]] = {}
    for control, value in each_device(controls, values):
        written = dict.fromkeys(control.cells, value) | control.tied_cells(net, value)
        for (element, index, column), own in written.items():
            columns.setdefault((element, column), {})[index] = own
    for (element, column), cells in columns.items():
        assign(net[element], list(cells), column, list(cells.values()))


def controls_table(net: Net, controls: Sequence[Control], after: Floats) -> pd.DataFrame:
    """Each device before and after. It can be read back as a table of settings."""
    columns = list(dict.fromkeys(kind.physical[1] for kind in KINDS if kind.physical))
    rows = []
    for c, value in each_device(controls, after.tolist()):
        physical = dict.fromkeys(columns, np.nan)
        if c.physical:
            physical[c.physical[1]] = c.physical_value(net, value)
        place = (c.quantity, c.element, c.index, c.bus, c.to_bus)
        rows.append((*place, c.present, value, c.low, c.high, *physical.values()))
    names = "control element index bus to_bus before after min max"
    return pd.DataFrame(rows, columns=[*names.split(), *columns]).astype({"to_bus": "Int64"})
