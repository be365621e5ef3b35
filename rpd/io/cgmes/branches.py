"""Completes the converter's lines, transformers and switches.

It drops the sign of a reactance, takes any limit for the rating, and switches off a branch that is
open at only one end.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from rpd.grid.elements import BRANCH_BUSES, SWITCH_KINDS
from rpd.grid.ratings import EMERGENCY_COLUMNS, UNRATED
from rpd.io.cgmes import taps
from rpd.io.cgmes.converter import transformer_ends
from rpd.io.cgmes.limits import PERMANENT, OperationalLimits, RatedEnd
from rpd.io.cgmes.rdf import CimObject
from rpd.io.cgmes.regulation import Regulation
from rpd.io.cgmes.topology import CimTopology
from rpd.io.converted.remarks import Remarks
from rpd.io.converted.tables import Row, Tables
from rpd.io.converted.transformers import SIDES, TapChanger, Winding, describe, rated_voltages


class CimBranches:
    def __init__(
        self, topology: CimTopology, tables: Tables, limits: OperationalLimits, remarks: Remarks
    ) -> None:
        self._topology, self._model = topology, topology.model
        self._tables, self._limits, self._remarks = tables, limits, remarks
        self._regulation = Regulation(topology, remarks)

    def complete(self) -> None:
        equipment = {found.id: found for found in self._topology.equipment()}
        for row in self._tables["switch"]:
            self._switch(row, equipment[row["origin_id"]])
        for row in self._tables["impedance"]:
            self._equivalent(row, equipment[row["origin_id"]])
        for table in SWITCH_KINDS:
            for index, row in enumerate(self._tables[table]):
                branch = equipment[row["origin_id"]]
                terminals = self._topology.terminals(branch)
                if table == "line":
                    self._line(row, branch, terminals)
                elif branch.kind != "PowerTransformer":
                    self._line_as_transformer(row, branch, terminals)
                else:
                    ends = transformer_ends(self._topology, branch)
                    terminals = [self._model.need(end, "Terminal") for end in ends]
                    self._transformer(row, ends, terminals)
                self._open_ends(table, index, terminals)

    def _open_ends(self, table: str, index: int, terminals: list[CimObject]) -> None:
        row = self._tables[table][index]
        connected = [self._topology.is_connected(terminal) for terminal in terminals]
        row["in_service"] = any(connected)
        for end, closed in zip(BRANCH_BUSES[table], connected, strict=True):
            if row["in_service"] and not closed:
                switch = {
                    "bus": row[end],
                    "element": index,
                    "et": SWITCH_KINDS[table],
                    "z_ohm": 0.0,
                }
                self._tables["switch"].append({"name": row["name"], "closed": False, **switch})

    def _line(self, row: Row, line: CimObject, terminals: list[CimObject]) -> None:
        km, kv = row["length_km"], self._topology.kv[row["from_bus"]]
        row["r_ohm_per_km"], row["x_ohm_per_km"] = line.number("r") / km, line.number("x") / km
        row["c_nf_per_km"] = 1e9 * line.number("bch", 0) / (2 * math.pi * 50) / km
        row["g_us_per_km"] = 1e6 * line.number("gch", 0) / km
        self._rate_in_ka(row, "max_i_ka", terminals, ("from", "to"), kv)

    def _rate_in_ka(
        self, row: Row, column: str, terminals: list[CimObject], sides: Sequence[str], kv: float
    ) -> None:
        ratings = [self._limits.ratings(terminal, kv) for terminal in terminals]
        one_ka = math.sqrt(3) * kv
        mva = min(end.get(PERMANENT, math.inf) for end in ratings)
        row[column] = min(mva / one_ka, UNRATED)
        pairs = zip(terminals, sides, strict=True)
        ends = [RatedEnd(*pair, kv, row[column] * one_ka) for pair in pairs]
        row.update(self._limits.rating_columns(ends))

    def _switch(self, row: Row, switch: CimObject) -> None:
        """Its rated current counts where it has no permanent limit, as a transformer's power."""
        terminals, kv = self._topology.terminals(switch), self._topology.kv[row["bus"]]
        stated = [self._limits.ratings(terminal, kv) for terminal in terminals]
        amperes = switch.number("ratedCurrent", math.nan)
        if any(stated):
            self._rate_in_ka(row, "in_ka", terminals, ("", ""), kv)
        if 0 < amperes < UNRATED and not any(PERMANENT in own for own in stated):
            for column in row.keys() & EMERGENCY_COLUMNS.values():
                row[column] *= UNRATED / (amperes / 1e3)
            row["in_ka"] = amperes / 1e3

    def _equivalent(self, row: Row, branch: CimObject) -> None:
        terminals = self._topology.terminals(branch)
        kvs = [self._topology.kv[row[end]] for end in BRANCH_BUSES["impedance"]]
        if any(ratings := list(map(self._limits.ratings, terminals, kvs))):
            mva = min(end.get(PERMANENT, UNRATED) for end in ratings)
            ends = list(map(RatedEnd, terminals, ("from", "to"), kvs, (mva, mva)))
            row.update(self._limits.rating_columns(ends), rating_mva=mva, max_loading_percent=100.0)

    def _line_as_transformer(self, row: Row, line: CimObject, terminals: list[CimObject]) -> None:
        """A pandapower line would hold both ends at the same per-unit voltage, not the same kV."""
        kv = self._topology.kv[row["hv_bus"]]
        z = complex(line.number("r"), line.number("x"))
        half = complex(line.number("gch", 0), line.number("bch", 0)) / 2
        ratings = [self._limits.ratings(terminal, kv) for terminal in terminals]
        mva = min(end.get(PERMANENT, UNRATED) for end in ratings)
        # The line's pi section as the transformer's T section.
        first = Winding(kv, mva, z / (1 + z * half / 2), half * (2 + z * half))
        row["shift_degree"] = 0.0
        describe(row, [first, Winding(kv, mva)], [], self._tables, self._remarks)
        self._rate(row, terminals)

    def _transformer(self, row: Row, ends: list[CimObject], terminals: list[CimObject]) -> None:
        windings = [_winding(end) for end in ends]
        changers = self._taps(ends, windings)
        if len(ends) == 3:
            # It has no derating factor, so each winding is stated on its permanent limit.
            for k, kv in enumerate(rated_voltages(windings, changers)):
                mva = self._limits.ratings(terminals[k], kv).get(PERMANENT, windings[k].mva)
                windings[k] = replace(windings[k], mva=mva)
        elif windings[0].mva == UNRATED:
            pairs = zip(terminals, windings, strict=True)
            limits = [self._limits.ratings(t, w.kv).get(PERMANENT, w.mva) for t, w in pairs]
            windings[0] = replace(windings[0], mva=min(limits))
        self._vector_group(row, ends)
        describe(row, windings, changers, self._tables, self._remarks)
        if len(ends) == 3 and min(row[f"vk_{side}_percent"] for side in SIDES[3]) < 0:
            raise self._model.need(ends[0], "PowerTransformer").error(
                "the reactance between two of its windings is negative, which pandapower cannot "
                "model. Check the x of its ends, or enter three two-winding units."
            )
        self._rate(row, terminals)

    def _taps(self, ends: list[CimObject], windings: list[Winding]) -> list[TapChanger]:
        found = []
        for k, end in enumerate(ends):
            series = windings if len(ends) == 2 else [windings[k]]
            x_ohm = (
                sum(winding.ohm.imag / winding.kv**2 for winding in series) * windings[k].kv ** 2
            )
            for kind in taps.KINDS:
                found += [
                    taps.tap_changer(
                        self._model, changer, k, x_ohm, self._regulation, self._remarks
                    )
                    for changer in self._model.children(end, kind, "TransformerEnd")
                ]
        return found

    def _vector_group(self, row: Row, ends: list[CimObject]) -> None:
        """It is data for short circuits, which most tools leave out of a power flow."""
        sides = SIDES[len(ends)]
        angles = [self._topology.stored_voltage(row[f"{side}_bus"])[1] for side in sides]
        clocks = [30 * end.number("phaseAngleClock", 0) for end in ends]
        for side, angle, clock in list(zip(sides, angles, clocks, strict=True))[1:]:
            shift, stored = (clock - clocks[0]) % 360, angles[0] - angle
            shown = math.cos(math.radians(stored - shift)) > math.cos(math.radians(stored))
            column = "shift_degree" if len(ends) == 2 else f"shift_{side}_degree"
            row[column] = shift if shown else 0.0
            if shift and not shown:
                self._remarks.add(
                    "A vector group counts only where the SV profile shows its shift: not at {}.",
                    f"'{row['name']}'",
                )

    def _rate(self, row: Row, terminals: list[CimObject]) -> None:
        sides = SIDES[len(terminals)]
        pairs = zip(terminals, sides, strict=True)
        ratings = [self._limits.ratings(terminal, row[f"vn_{side}_kv"]) for terminal, side in pairs]
        if len(sides) == 3:
            sizes = [row[f"sn_{side}_mva"] for side in sides]
        else:
            rated = abs(row["sn_mva"])
            mva = min((end[PERMANENT] for end in ratings if PERMANENT in end), default=rated)
            row["df"], sizes = mva / rated, [mva, mva]
        kvs = [row[f"vn_{side}_kv"] for side in sides]
        row.update(self._limits.rating_columns(list(map(RatedEnd, terminals, sides, kvs, sizes))))


def _winding(end: CimObject) -> Winding:
    mva = end.number("ratedS", math.nan)
    return Winding(
        end.positive("ratedU"),
        mva if 0 < mva < UNRATED else UNRATED,
        complex(end.number("r", 0), end.number("x")),
        complex(end.number("g", 0), end.number("b", 0)),
    )
