"""Tap changers and switched shunts that have a voltage band to keep."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from rpd.core.notes import note_on
from rpd.errors import InputError, listed
from rpd.grid.controls import BankControl, Control, TapControl
from rpd.grid.elements import CONTROL_FLAG, Element, Net, assign, in_service, numbers, swapped

REGULATED = {"taps": ("trafo", "trafo3w"), "shunts": ("shunt",)}
_KINDS: dict[str, type[Control]] = {"taps": TapControl, "shunts": BankControl}
BAND_COLUMNS = ("regulated_bus", "min_regulated_vm_pu", "max_regulated_vm_pu")


class RegulatingDevice(NamedTuple):
    control: Control
    bus: int
    min_vm_pu: float
    max_vm_pu: float


def band_columns(bus: int, vm_pu: float, width_pu: float) -> dict[str, float]:
    """A band round a set-point."""
    return dict(zip(BAND_COLUMNS, (bus, vm_pu - width_pu / 2, vm_pu + width_pu / 2), strict=True))


def outside_bands(net: Net, vm_pu: pd.Series) -> set[Element]:
    """The transformers and shunts whose regulated bus is outside their band at these voltages."""
    outside: set[Element] = set()
    for element in (element for elements in REGULATED.values() for element in elements):
        table = in_service(net, element)
        bus, low, high = (numbers(table, column) for column in BAND_COLUMNS)
        reached = vm_pu.reindex(bus).to_numpy()
        outside |= {(element, index) for index in table.index[(reached < low) | (reached > high)]}
    return outside


def find_bands(net: Net, regulate: Collection[str]) -> tuple[list[RegulatingDevice], list[str]]:
    """Of the kinds in `regulate`, with notes on those that are asked for in vain or not at all."""
    bands, notes, resting = [], [], []
    for kind, elements in REGULATED.items():
        stated: dict[Element, list[float]] = {}
        for element in elements:
            if "regulated_bus" in net[element]:
                table = in_service(net, element)
                cells = np.column_stack([numbers(table, column) for column in BAND_COLUMNS])
                rows = zip(table.index.tolist(), cells.tolist(), strict=True)
                stated |= {(element, index): row for index, row in rows if np.isfinite(row[0])}
        if kind not in regulate:
            resting += [kind] if stated else []
            continue
        continuous = kind == "shunts" and np.isfinite(numbers(net.gen, BAND_COLUMNS[1])).any()
        if not stated and not continuous:
            notes.append(
                f"No {kind} regulate, since none has a voltage band. Give {listed(BAND_COLUMNS)}, "
                "or state them in a set-up."
            )
        for control in _movable(net, kind):
            if row := stated.pop((control.element, control.index), None):
                bands.append(_band(control, *row))
        stepless = [f"{element} {index}" for element, index in stated]
        notes += note_on(stepless, "These have a band, but no steps to keep it with: {}.")
    if resting:
        notes.append(
            f"The {' and '.join(resting)} that have a voltage band stay as they are set. "
            f"--regulate {','.join(resting)} lets them keep it."
        )
    return bands, notes


def aim_compensators(net: Net) -> None:
    """Move the set-point of each gen that has a band, a continuous shunt, into it. In place."""
    bus, low, high = (numbers(net.gen, column) for column in BAND_COLUMNS)
    for column, own in (("vm_pu", np.isnan(bus)), ("regulated_vm_pu", np.isfinite(bus))):
        if (rows := own & (low <= high)).any():
            assign(net.gen, rows, column, np.clip(numbers(net.gen, column), low, high)[rows])


def _movable(net: Net, kind: str) -> list[Control]:
    """A device regulates whether or not a dispatch may move it."""
    freed = {
        element: net[element].assign(**{CONTROL_FLAG: numbers(net[element], "regulated_bus") >= 0})
        for element in REGULATED[kind]
    }
    with swapped(net, **freed):
        devices = [one for found in _KINDS[kind].find(net) for one in found.gang or [found]]
    controls = [control for control in devices if control.low < control.high]
    for control in controls:
        control.check_range(net)
    return controls


def _band(control: Control, bus: float, low: float, high: float) -> RegulatingDevice:
    if not low <= high:
        raise InputError(
            f"{control.name}: its band runs from {low:g} to {high:g} pu. Give "
            "min_regulated_vm_pu and max_regulated_vm_pu, the lower one first."
        )
    return RegulatingDevice(control, int(bus), low, high)
