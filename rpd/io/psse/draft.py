"""A net in the making: the file's buses, and the rows that each section adds to its tables."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints
from rpd.errors import InputError, listed
from rpd.grid.elements import PART_OF
from rpd.io.matpower.conversion import PLACEHOLDER_KV, empty_net, fill_table
from rpd.io.matpower.format import ISOLATED, MAX_BUS_NUMBER, MAX_BUSES, PQ, PV, REF
from rpd.io.psse.records import PsseFile, Records

RECORD = "psse_record"
"""The column that ties an element to its record in the file."""
NO_LIMIT = 1e9  # from here on, a limit stands for none


class Draft:
    """Buses are passed around as their rows in the bus data; `number[rows]` are the user's."""

    def __init__(self, file: PsseFile) -> None:
        self.file, self.notes = file, list(file.notes)
        heading, buses = file["caseid"], file["bus"]
        self.base_mva = _positive(heading, "sbase", 100.0)
        self.f_hz = 60.0 if heading.numbers("basfrq", 0)[0] == 0 else _positive(heading, "basfrq")
        if not 0 < len(buses) <= MAX_BUSES:
            raise InputError(f"{file.name} has {len(buses):,} buses. Give from 1 to {MAX_BUSES:,}.")
        self.number = buses.whole("ibus")
        unusable = (self.number < 1) | (self.number > MAX_BUS_NUMBER)
        buses.refuse(unusable, "ibus", f"is no bus number. Give one from 1 to {MAX_BUS_NUMBER:,}.")
        self._index = self._all_buses = pd.Index(self.number)
        buses.refuse(self._index.duplicated(), "ibus", "is there twice. Renumber or remove one.")
        self.file_number = buses.whole("parent") if "parent" in buses.given else self.number
        """For a part of a bus, the number of the whole."""
        self.kind = buses.codes("ide", PQ, (PQ, PV, REF, ISOLATED))
        self.live = self.kind != ISOLATED
        kv = buses.numbers("baskv", 0)
        buses.refuse((kv != 0) & (kv < 1e-3), "baskv", "is no voltage. Give it in kV.")
        self.has_kv, self.kv = kv > 0, np.where(kv > 0, kv, PLACEHOLDER_KV)
        vm = buses.numbers("vm", 1)
        self.vm, self.va = np.where((vm > 0) & (vm < 2), vm, 1.0), buses.numbers("va", 0)
        self._parts: dict[str, list[dict[str, np.ndarray]]] = defaultdict(list)
        self._listings: dict[str, dict[Any, None]] = defaultdict(dict)
        self._tables = 0

    def rows(self, numbers: Ints) -> Ints:
        """-1 for a bus that the file lacks. A minus sign only marks a metered end or a side."""
        return self._index.get_indexer(pd.Index(np.abs(numbers)))

    def buses(self, records: Records, name: str, *, optional: bool = False) -> Ints:
        """The rows of the buses in this field; -1 where an optional one is 0."""
        numbers = records.whole(name, 0 if optional else None)
        rows = self.rows(numbers)
        unknown = (rows < 0) & ((numbers != 0) | (not optional))
        records.refuse(unknown, name, "is not in the bus data. Correct it, or add the bus.")
        return rows

    def regulated(self, records: Records, name: str, own: Ints) -> Ints:
        """The bus that each device holds. As in PSS/E, a remote one must be of type 1 or 2."""
        numbers = records.whole(name, 0)
        rows = self.rows(numbers)
        remote = (rows >= 0) & np.isin(self.kind[rows], (PQ, PV))
        self.note(
            f"The {name.upper()} given at bus {{}} is a swing bus, isolated or not in the file, "
            "so the own bus is held.",
            self.number[own[~remote & (numbers != 0) & (rows != own) & self.live[own]]],
        )
        return np.where(remote, rows, own)

    def holding(self, own: Ints, regulated: Ints, vm_pu: Floats) -> dict[str, Any]:
        """The columns of gens that hold these buses at these voltages."""
        remote = regulated != own
        return {
            "bus": self.number[own],
            "vm_pu": np.where(remote, self.vm[own], vm_pu),
            "regulated_bus": np.where(remote, self.number[regulated], np.nan),
            "regulated_vm_pu": np.where(remote, vm_pu, np.nan),
            "scaling": 1.0,
            "slack_weight": 0.0,
            "controllable": True,
        }

    def add(self, table: str, rows: Bools, **columns: Any) -> None:
        """Add the chosen rows of `columns` to a table. A single value stands for all rows."""
        if not rows.any():
            return
        part = {}
        for name, values in columns.items():
            if not isinstance(values, np.ndarray):
                values = np.full(len(rows), values, object if isinstance(values, str) else None)
            part[name] = values[rows]
        self._parts[table].append(part)

    def add_inner_bus(self, row: int, **columns: Any) -> int:
        """The number of a new bus without voltage limits, within a device at the bus `row`."""
        number = int(self._all_buses.max()) + 1
        self._all_buses = self._all_buses.append(pd.Index([number]))
        own: dict[str, Any] = {
            name: values[[row]] for name, values in self._parts["bus"][0].items()
        }
        own |= {"min_vm_pu": 0.01, "max_vm_pu": 1.99, PART_OF: float(self.file_number[row])}
        self.add("bus", np.ones(1, dtype=bool), **(own | columns))
        return number

    def count(self, table: str) -> int:
        return sum(len(next(iter(part.values()))) for part in self._parts[table])

    def add_steps(self, table: str, **columns: Any) -> int:
        """Add one element's steps to a table of characteristics, and return their id."""
        self._tables += 1
        every = np.ones(len(columns["step"]), dtype=bool)
        self.add(table, every, id_characteristic=self._tables, **columns)
        return self._tables

    def add_shunts(self, rows: Bools, at: Ints, drawn: Any, **columns: Any) -> None:
        """Shunts that draw these MW and Mvar at 1 pu, and are fixed unless `columns` say more."""
        power = {"p_mw": drawn.real + 0.0, "q_mvar": drawn.imag + 0.0, "vn_kv": self.kv[at]}
        fixed = {"step": 1.0, "max_step": 1, "rpd_control": 0.0}
        self.add("shunt", rows, bus=self.number[at], **(power | fixed | columns))

    def add_wards(self, rows: Bools, at: Ints, fixed: Any, at_1_pu: Any, **columns: Any) -> None:
        """What draws a fixed MVA, or one that goes with V², and is neither a load nor a bank."""
        power = {"ps_mw": fixed.real, "qs_mvar": fixed.imag}
        power |= {"pz_mw": at_1_pu.real, "qz_mvar": at_1_pu.imag}
        self.add("ward", rows, bus=self.number[at], **power, **columns)

    def note(self, text: str, items: Iterable[Any]) -> None:
        """A note with the items in place of its {}, if there are any."""
        self._listings[text].update(dict.fromkeys(items))

    def note_repeats(self, what: str, at: Ints, ids: np.ndarray) -> None:
        """PSS/E would keep only one of the records with the same bus and id."""
        again = pd.MultiIndex.from_arrays([self.file_number[at], ids]).duplicated()
        pairs = zip(ids[again], self.number[at[again]], strict=True)
        self.note(
            f"{what} {{}} is in the file more than once. Each record counts: remove one, or give "
            "it another id.",
            [f"'{own}' at bus {bus}" for own, bus in pairs],
        )

    def label(self, chosen: Bools, circuits: np.ndarray, *ends: Ints) -> list[str]:
        """What notes call the chosen branches."""
        buses = np.column_stack([self.number[end[chosen]] for end in ends]).tolist()
        pairs = zip(buses, circuits[chosen], strict=True)
        return [f"{'-'.join(map(str, own))} '{circuit}'" for own, circuit in pairs]

    def net(self) -> pp.pandapowerNet:
        net = empty_net()
        net.name, net.sn_mva, net.f_hz = Path(self.file.name).stem, self.base_mva, self.f_hz
        listings = [text.format(listed(own, 4)) for text, own in self._listings.items() if own]
        net["rpd_notes"] = self.notes + listings
        for table, parts in self._parts.items():
            if not parts:
                continue
            columns = _joined(parts)
            if table.endswith("characteristic_table"):
                net[table] = pd.DataFrame(columns)
            else:
                fill_table(net, table, np.ones(self.count(table), dtype=bool), **columns)
        net.bus.index = self._all_buses
        return net


def limit(values: Floats) -> Floats:
    """pandapower marks a missing limit by NaN."""
    return np.where(np.abs(values) < NO_LIMIT, values, np.nan)


def snapped(positions: Any) -> Any:
    """Whole where only the rounding of a written setting keeps a position from it."""
    whole = np.round(positions) + 0.0
    return np.where(np.abs(positions - whole) < 1e-7, whole, positions)


def _positive(heading: Records, name: str, default: float | None = None) -> float:
    values = heading.numbers(name, default)
    heading.refuse(values < 1e-6, name, "is not positive. Correct it.")
    return float(values[0])


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The parts end to end, with blanks where one lacks a column."""
    kinds = {name: values.dtype.kind for part in parts for name, values in part.items()}
    sizes = [len(next(iter(part.values()))) for part in parts]
    columns = {}
    for name, kind in kinds.items():
        blank = {"O": None, "b": False}.get(kind, np.nan)
        pieces = zip(parts, sizes, strict=True)
        columns[name] = np.concatenate([part.get(name, np.full(n, blank)) for part, n in pieces])
    return columns
