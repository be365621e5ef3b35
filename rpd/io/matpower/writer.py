"""A pandapower net as a MATPOWER file that has the same solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.graphs import islands
from rpd.errors import InputError, listed
from rpd.grid.elements import Element
from rpd.grid.sources import has_curve, reactive_limits, voltage_limits
from rpd.grid.switches import MEASURED
from rpd.io.matpower.branches import branch_sections, column
from rpd.io.matpower.costs import gencost_table
from rpd.io.matpower.format import COLUMNS, ISOLATED, PQ, PV, REF, MatpowerCase

_NO_EQUIVALENT = (
    *("xward", "dcline", "motor", "asymmetric_load", "asymmetric_sgen"),
    *("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"),
)
_OTHER_MODELS = (
    *("consider_line_temperature", "tdpf", "distributed_slack", "neglect_open_switch_branches"),
    "enforce_p_lims",
)


def matpower_text(net: Any) -> str:
    """The text of network.m for `net` as it stands, with its solved voltages if it has them."""
    _refuse_what_cannot_be_held(net)
    comments = [f"{net.name or 'A network'}, written by rpd from a pandapower net."]
    branches, stars = branch_sections(net)
    buses = _Buses(net, stars, comments)
    branch = _branch_table(branches, buses, comments)
    gen, units = _gen_table(net, buses, comments)
    _add_demand(net, buses)
    buses.isolate_unsupplied(branches[branches.closed])
    frame = buses.frame[buses.kept]
    gen = np.pad(gen, ((0, 0), (0, 11)))  # version 2 has eleven more columns, for optimal flow
    case = MatpowerCase(
        name="network",
        base_mva=net.sn_mva,
        tables={
            "bus": _tidy(frame[list(COLUMNS["bus"])].to_numpy(float)),
            "gen": _tidy(gen),
            "branch": _tidy(branch),
        },
        bus_names=list(frame.name) if (frame.name != frame.index.astype(str)).any() else [],
        gencost=gencost_table(net, units),
    )
    return case_text(case, comments)


def _refuse_what_cannot_be_held(net: Any) -> None:
    def refuse(table: str, rows: Any, what: str) -> None:
        if np.any(rows):
            raise InputError(
                f"A MATPOWER file cannot hold {what} ({table} {listed(net[table].index[rows])}). "
                "Use the pandapower JSON file instead."
            )

    for table in _NO_EQUIVALENT:
        if table in net and len(net[table]):
            refuse(table, net[table].in_service, "this kind of element")
    shares = net.load.filter(regex="^const_").fillna(0).to_numpy(float)
    refuse("load", net.load.in_service & shares.any(axis=1), "voltage-dependent loads")
    tabulated = column(net.shunt, "step_dependency_table", 0) != 0
    refuse("shunt", net.shunt.in_service & tabulated, "shunts with tabulated steps")
    resistive = (net.switch.et == "b") & (column(net.switch, "z_ohm", 0) > 0)
    resistive &= column(net.switch, MEASURED, 0) == 0
    refuse("switch", net.switch.closed & resistive, "switches with an impedance")
    unequal = (net.impedance.rft_pu != net.impedance.rtf_pu) | (
        net.impedance.xft_pu != net.impedance.xtf_pu
    )
    refuse("impedance", net.impedance.in_service & unequal, "impedances that differ by direction")
    options = net.get("user_pf_options") or {}
    changed = [option for option in _OTHER_MODELS if options.get(option)]
    if options.get("trafo3w_losses", "hv") != "hv":
        changed.append("trafo3w_losses")
    if changed:
        raise InputError(
            f"A MATPOWER file cannot hold the power-flow option {listed(changed)}. "
            "Use the pandapower JSON file instead."
        )


class _Buses:
    """MATPOWER's bus table under construction, with a row for each pandapower bus."""

    def __init__(self, net: Any, stars: pd.Series, comments: list[str]) -> None:
        bus, solved = net.bus, net.res_bus.reindex(net.bus.index)
        self.frame = frame = pd.DataFrame(0.0, index=bus.index, columns=list(COLUMNS["bus"]))
        frame["BUS_TYPE"] = np.where(bus.in_service, PQ, ISOLATED)
        frame["VM"] = column(solved, "vm_pu", column(bus, "start_vm_pu", 1))
        frame["VA"] = column(solved, "va_degree", column(bus, "start_va_degree", 0))
        frame["BASE_KV"] = bus.vn_kv
        frame["BUS_AREA"] = column(bus, "area", column(bus, "matpower_area", 1))
        frame["ZONE"] = column(bus, "zone", 1)
        frame["VMIN"], frame["VMAX"] = voltage_limits(net)
        frame["name"] = [str(i if pd.isna(name) else name) for i, name in bus.name.items()]
        if len(stars):
            # The star point is referred to the high-voltage side.
            inner = frame.loc[net.trafo3w.hv_bus].set_axis(stars.to_numpy())
            solved = net.res_trafo3w.reindex(net.trafo3w.index)
            inner["VM"] = column(solved, "vm_internal_pu", inner.VM.to_numpy())
            inner["VA"] = column(solved, "va_internal_degree", inner.VA.to_numpy())
            inner["name"] = [f"star point of trafo3w {i}" for i in stars.index]
            self.frame = frame = pd.concat([frame, inner.assign(BUS_TYPE=PQ, VMAX=2.0, VMIN=0.0)])
            comments.append(
                f"Added bus {listed(stars)}: star points of three-winding transformers."
            )
        frame["BUS_I"] = np.where(frame.index == 0, frame.index.max() + 1, frame.index)
        if 0 in frame.index:
            comments.append(f"Bus 0 is bus {frame.BUS_I[0]} here: MATPOWER counts from 1.")
        self.live: Bools = frame.BUS_TYPE.to_numpy() != ISOLATED
        self._merge(net.switch[net.switch.closed & (net.switch.et == "b")], comments)

    def _merge(self, switches: pd.DataFrame, comments: list[str]) -> None:
        """Let the first of the buses that closed switches join stand for them all."""
        frame = self.frame
        groups = self._groups(self.row(switches.bus), self.row(switches.element))
        self.stand_in: Ints = np.unique(groups, return_index=True)[1][groups]
        self.kept: Bools = self.stand_in == np.arange(len(frame))
        if (frame.BASE_KV.to_numpy() != frame.BASE_KV.to_numpy()[self.stand_in]).any():
            raise InputError(
                "A MATPOWER file cannot hold a closed switch between buses of different rated "
                "voltages. Correct their vn_kv."
            )
        frame["VMAX"] = frame.VMAX.groupby(groups).transform("min")
        frame["VMIN"] = frame.VMIN.groupby(groups).transform("max")
        for bus in frame.index[~self.kept]:
            into = self.number(self.at([bus]))[0]
            comments.append(f"Bus {bus} is part of bus {into}: closed switches join them.")

    def _groups(self, start: Ints, end: Ints) -> Ints:
        ends = np.column_stack([start, end])
        return islands(len(self.live), ends[self.live[ends].all(axis=1)])

    def row(self, buses: Any) -> Ints:
        return self.frame.index.get_indexer(np.asarray(buses, dtype=np.int64))

    def at(self, buses: Any) -> Ints:
        """The rows that stand for `buses`."""
        return self.stand_in[self.row(buses)]

    def number(self, rows: Ints) -> Ints:
        return self.frame.BUS_I.to_numpy()[rows]

    def add(self, name: str, buses: Any, values: Any) -> None:
        self.frame[name] += np.bincount(self.at(buses), values, minlength=len(self.frame))

    def set(self, name: str, rows: Ints, values: Any) -> None:
        self.frame.iloc[rows, self.frame.columns.get_loc(name)] = values

    def isolate_unsupplied(self, closed: pd.DataFrame) -> None:
        """pandapower leaves out an island without a slack; MATPOWER must be told to."""
        groups = self._groups(self.at(closed.start), self.at(closed.end))
        supplied = np.isin(groups, groups[self.frame.BUS_TYPE == REF])
        self.set("BUS_TYPE", np.flatnonzero(~supplied), ISOLATED)


def _branch_table(sections: pd.DataFrame, buses: _Buses, comments: list[str]) -> Floats:
    """MATPOWER's branch has equal, lossless shunts; whatever else there is goes to the buses."""
    z, y_start, y_end = (sections[name].to_numpy() for name in ("z", "y_start", "y_end"))
    closed = sections.closed.to_numpy()
    charging = np.where(np.isclose(y_start.imag, y_end.imag, 1e-9, 0), 2 * y_end.imag, 0)
    ends = (
        (sections.start, sections.start_closed, y_start, y_end, sections.ratio.to_numpy() ** -2),
        (sections.end, sections.end_closed, y_end, y_start, 1),
    )
    moved = False
    for bus, connected, near, far, scale in ends:
        rest = np.where(closed, near - 0.5j * charging, connected * (near + far / (1 + z * far)))
        rest = np.where(np.abs(rest) > 1e-9 * np.abs(near), rest, 0) * scale * sections.base_mva
        buses.add("GS", bus, rest.to_numpy().real)
        buses.add("BS", bus, rest.to_numpy().imag)
        moved |= bool(rest.any())
    if moved:
        comments.append("GS and BS include branches' iron losses and branches open at one end.")
    ratio = np.where(sections.transformer, sections.ratio, 0)
    start, end = buses.number(buses.at(sections.start)), buses.number(buses.at(sections.end))
    # A branch that a closed switch bridges carries no current, but still draws its charging.
    bridged = closed & (start == end)
    if (bridged & ((sections.ratio != 1) | (sections.angle != 0))).any():
        raise InputError("A MATPOWER file cannot hold a transformer with both ends on one bus.")
    buses.add("BS", sections.start, bridged * charging * sections.base_mva)
    status = closed & ~bridged
    ratings = sections.rating, sections.rating_b, sections.rating_c
    electrical = [z.real, z.imag, charging, *ratings, ratio, sections.angle]
    return np.column_stack(
        [start, end, *electrical, status, sections.min_angle, sections.max_angle]
    )


def _gen_table(net: Any, buses: _Buses, comments: list[str]) -> tuple[Floats, list[Element]]:
    """Generators and external grids, and static generators where they would not hold a voltage."""
    rows, order, elements = [], [], []
    for table in ("gen", "ext_grid", "sgen"):
        units, solved = net[table], net[f"res_{table}"].reindex(net[table].index)
        at = buses.at(units.bus)
        on = units.in_service.to_numpy(bool) & buses.live[at]
        scaling = column(units, "scaling", 1)
        p_mw: Floats = column(units, "p_mw", 0) * scaling
        q_mvar: Floats = column(units, "q_mvar", 0) * scaling
        bus_type = buses.frame.BUS_TYPE.to_numpy()[at]
        slack = np.full(len(units), table == "ext_grid") | (column(units, "slack", 0) != 0)
        keep = np.ones(len(units), dtype=bool)
        if table == "sgen":
            keep = ~np.isin(bus_type, (PV, REF))
            buses.add("PD", units.bus, -p_mw * (on & ~keep))
            buses.add("QD", units.bus, -q_mvar * (on & ~keep))
            if (on & ~keep).any():
                comments.append("Static generators at PV and reference buses are negative loads.")
        else:
            p_mw = np.where(slack, column(solved, "p_mw", p_mw), p_mw)
            q_mvar = column(solved, "q_mvar", 0)
            buses.set("BUS_TYPE", at[bus_type == PQ], PV)
            buses.set("BUS_TYPE", at[on & slack], REF)
            buses.set("VA", at[on & slack], column(units, "va_degree", 0)[on & slack])
        values = [
            *(buses.number(at), p_mw, q_mvar),
            *_reactive_limits(net, table, comments),
            *(column(units, "vm_pu", 1), column(units, "sn_mva", net.sn_mva), on),
            *(column(units, "max_p_mw", np.inf), column(units, "min_p_mw", -np.inf)),
        ]
        rows.append(np.column_stack(values)[keep])
        elements += [(table, index) for index in units.index[keep].tolist()]
        # MATPOWER lets the first generator at a reference bus take up the balance.
        order.append(column(units, "matpower_gen", np.where(slack, 1e9, 2e9))[keep])
    if not (buses.frame.BUS_TYPE == REF).any():
        raise InputError("A MATPOWER file needs a reference bus. Put an external grid in service.")
    places = np.argsort(np.concatenate(order), kind="stable")
    return np.vstack(rows)[places], [elements[k] for k in places]


def _reactive_limits(net: Any, table: str, comments: list[str]) -> tuple[Floats, Floats]:
    """QMAX and QMIN."""
    units = net[table]
    high, low = column(units, "max_q_mvar", np.inf), column(units, "min_q_mvar", -np.inf)
    if has_curve(units).any():
        low, high = reactive_limits(net, table, units)
        comments.append("QMAX and QMIN of a capability curve are those at the present output.")
    return high, low


def _add_demand(net: Any, buses: _Buses) -> None:
    def add(target: str, table: str, name: str, factor: Any) -> None:
        units = net[table]
        buses.add(target, units.bus, column(units, name, 0) * factor * units.in_service)

    for table in ("load", "storage"):
        add("PD", table, "p_mw", column(net[table], "scaling", 1))
        add("QD", table, "q_mvar", column(net[table], "scaling", 1))
    add("PD", "ward", "ps_mw", 1)
    add("QD", "ward", "qs_mvar", 1)
    add("GS", "ward", "pz_mw", 1)
    add("BS", "ward", "qz_mvar", -1)
    bus_kv = net.bus.vn_kv.loc[net.shunt.bus].to_numpy()
    steps = column(net.shunt, "step", 1) * (bus_kv / column(net.shunt, "vn_kv", bus_kv)) ** 2
    add("GS", "shunt", "p_mw", steps)
    add("BS", "shunt", "q_mvar", -steps)


def _tidy(table: Floats) -> Floats:
    """Without the rounding noise of unit conversions, so that 0.0575 is written as that."""
    return np.array([float(f"{value:.13g}") for value in table.ravel()]).reshape(table.shape)


def case_text(case: MatpowerCase, comments: Sequence[str]) -> str:
    """The text of a .m file, with every number at full precision."""
    lines = [f"function mpc = {case.name}", *(f"% {_one_line(c)}".rstrip() for c in comments)]
    lines += ["", "mpc.version = '2';", f"mpc.baseMVA = {_number(case.base_mva)};"]
    for table, columns in COLUMNS.items():
        lines += ["", "%\t" + "\t".join(columns), f"mpc.{table} = ["]
        lines += ["\t" + "\t".join(map(_number, row)) + ";" for row in case.tables[table].tolist()]
        lines.append("];")
    if isinstance(case.gencost, np.ndarray):
        lines += ["", "mpc.gencost = ["]
        lines += ["\t" + "\t".join(map(_number, row)) + ";" for row in case.gencost.tolist()]
        lines.append("];")
    if case.bus_names:
        quoted = (_one_line(name).replace("'", "''") for name in case.bus_names)
        lines += ["", "mpc.bus_name = {", *(f"\t'{name}';" for name in quoted), "};"]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf")


def _one_line(text: str) -> str:
    """A line break in a user's text would turn the rest of it into code."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
