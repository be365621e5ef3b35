"""What the steps of writing a PSS/E file share: the two nets, the file and the edits so far."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.grid.elements import Net, numbers
from rpd.grid.power import present_shunt_powers
from rpd.io.psse.differences import Counterpart, Differences
from rpd.io.psse.draft import Draft
from rpd.io.psse.records import Edits, PsseFile
from rpd.io.psse.windings import Windings

_SAME = 1e-11


def is_set(cell: Any) -> bool:
    return not pd.isna(cell)


class Rewriting:
    def __init__(self, net: Net, base: Net, file: PsseFile, differences: Differences) -> None:
        self.net, self.base, self.file, self.differences = net, base, file, differences
        self.edits = Edits()
        self.inexact: dict[str, list[Any]] = defaultdict(list)
        """Why the file's flow may differ slightly: a text with a {}, and the items for it."""
        self.bus_rows = {bus: row for row, bus in enumerate(file["bus"].whole("ibus").tolist())}
        """Of the file's own buses, and not of their parts."""
        self.kv = net.bus.vn_kv.to_dict()
        solved = net.res_bus[["vm_pu", "va_degree"]].dropna()
        self.vm, self.va = solved.vm_pu.to_dict(), solved.va_degree.to_dict()
        """Of the buses that have a supply."""
        powers = present_shunt_powers(net, net.shunt).tolist()
        self.drawn: dict[int, complex] = dict(zip(net.shunt.index, powers, strict=True))
        """By each shunt, in MVA at 1 pu."""
        self._cache: dict[tuple[Any, ...], Any] = {}

    def result(self, table: str, index: int, column: str) -> float:
        if (key := ("result", table, column)) not in self._cache:
            results = self.net[f"res_{table}"]
            self._cache[key] = dict(zip(results.index, numbers(results, column), strict=True))
        return float(self._cache[key].get(index, np.nan))

    def stated(self, section: str, row: int, name: str, default: float = 0) -> float:
        """A field as the file has it."""
        if (key := ("stated", section, name)) not in self._cache:
            self._cache[key] = self.file[section].limits(name, np.nan)
        value = float(self._cache[key][row])
        return default if np.isnan(value) else value

    def ratio_units(self, table: str, winding: int) -> Floats:
        """By row of the transformer data, the ratio that a WINDV of 1 amounts to."""
        if (key := ("units", table, winding)) not in self._cache:
            records = self.file["transformer"]
            own = (records.whole("kbus", 0) != 0) == (table == "trafo3w")
            self._cache[key] = np.ones(len(records))
            self._cache[key][own] = Windings.read(
                Draft(self.file), records.where(own), winding
            ).unit
        return self._cache[key]

    def set(self, element: Counterpart, **values: float) -> None:
        self.edits.changed.setdefault((element.section, element.row), {}).update(values)

    def update(self, section: str, row: int, **values: float) -> None:
        """Rewrite those of these fields that are known, and that the file does not have already."""
        for name, value in values.items():
            stated = self.stated(section, row, name)  # where 0 is no default, it is no value either
            if np.isfinite(value) and abs(value - stated) > _SAME:
                self.edits.changed.setdefault((section, row), {})[name] = value

    def status(self, table: str, element: Counterpart, column: str = "in_service") -> None:
        if self.differences.take(table, element.index, column):
            self.set(element, stat=int(element.now[column]))

    def new_set_point(self, unit: Counterpart, table: str, bus_field: str) -> float | None:
        """The voltage that a source holds, if it is not the file's. Writes a new regulated bus."""
        (bus, vm_pu), (old_bus, old_vm_pu) = held(unit.now), held(unit.before)
        moved_terminal = self.differences.take(table, unit.index, "vm_pu", "regulated_vm_pu")
        if bus != old_bus and bus == unit.now["bus"] and not moved_terminal:
            return None  # it cannot act on its regulated bus, as will be found again
        self.differences.take(table, unit.index, "regulated_bus")
        if bus != old_bus:
            self.set(unit, **{bus_field: bus})
        return None if (bus, vm_pu) == (old_bus, old_vm_pu) else vm_pu

    def set_point(self, unit: Counterpart, table: str, field: str, bus_field: str) -> None:
        if (vm_pu := self.new_set_point(unit, table, bus_field)) is not None:
            self.set(unit, **{field: vm_pu})


def held(source: dict[str, Any]) -> tuple[int, float]:
    """The bus that a source holds, and its set-point even if it stands at a reactive limit."""
    if is_set(source.get("regulated_bus")):
        return int(source["regulated_bus"]), source["regulated_vm_pu"]
    scheduled = source.get("scheduled_vm_pu", np.nan)
    return source["bus"], scheduled if is_set(scheduled) else source["vm_pu"]
