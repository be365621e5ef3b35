"""The loading margin by continuation power flow, and the Q-V curves of chosen buses."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pandas as pd

from rpd.core.commands import command
from rpd.core.labels import Names
from rpd.core.notes import Info
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, sentences, short_name
from rpd.core.violations import Breaches
from rpd.errors import InputError, NoSolutionError, bus_list, check_choice, listed
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.jacobian import Equations
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, PV, Model
from rpd.flow.points import Points
from rpd.flow.states import solved_sketch
from rpd.flow.study import solution_notes, solve_intact
from rpd.grid.elements import in_service
from rpd.io.cases import CaseLike
from rpd.io.tables.settings import SettingsLike, load_with_settings
from rpd.io.tables.table import TableSource
from rpd.stability.collapse import PVCurve, trace_collapse, trace_relief
from rpd.stability.continuation import Growth
from rpd.stability.direction import PICKUPS, Direction, direction_of, energised_nodes

_CURVES = 5  # buses with a PV curve; more crowd the picture
_HIGHEST_QV_PU = 1.15  # a Q-V curve ends here; higher voltages cost steps and are not operated
_COLLAPSES = {"nose": "nose", "limit": "limit-induced", None: "none"}
_EVENTS = {1: "reaches max_q_mvar", -1: "reaches min_q_mvar", 0: "holds its voltage again"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MarginResult(Result):
    kind: ClassVar[str] = "margin"

    max_load_factor: float
    margin_mw: float
    """The load added up to the collapse."""
    load_mw: float
    """The whole load at the factor 1."""
    collapse: str
    """'nose' or 'limit-induced'; with 'none', the factor is only where the trace was stopped."""
    critical_bus: int
    min_vm_load_factor: float | None
    """Where the first bus falls to its lower voltage limit, if that is on the way."""
    buses: pd.DataFrame
    """Voltages at the start and at the collapse, the fastest to fall there first."""
    limit_events: pd.DataFrame
    pv_curves: pd.DataFrame
    reactive_margins: pd.DataFrame
    qv_curves: pd.DataFrame
    violations: pd.DataFrame = field(default_factory=pd.DataFrame)
    """The limits that are broken at the present load."""

    @property
    def solved(self) -> bool:
        return self.max_load_factor >= 1

    def verdict(self) -> Verdict:
        name, factor = short_name(self.inputs), f"{self.max_load_factor:.4f}"
        broken = Breaches(self.violations, self.network)
        answer = f"The voltage falls fastest at {Names(self.network).bus(self.critical_bus)}."
        advice = ""
        if self.collapse == "none":
            headline = (
                f"{name} does not collapse up to the load factor {factor}, where the trace ends."
            )
            answer = ""
        elif not self.solved:
            headline = (
                f"NO SOLUTION: {name} cannot carry its present load. It carries the load factor "
                f"{factor} at most, {-self.margin_mw:.6g} MW less."
            )
            advice = f"{command('support', self.inputs)} finds the Mvar to add."
        else:
            headline = (
                f"{name} collapses at the load factor {factor}, "
                f"a margin of {self.margin_mw:.6g} MW."
            )
            if not self.inputs.get("q_limits"):
                advice = "Generators' reactive limits are not held: `--q-limits` holds them."
        if broken:
            headline += f" LIMITS VIOLATED at the present load: {broken.counts()}."
        elif "limit" in self.violations:  # unknown without a power flow
            headline += " All limits hold at the present load."
        if (first := self.min_vm_load_factor) is not None and first > 1:
            answer = sentences(answer, f"A voltage first falls to its limit at {first:.3f}.")
        return Verdict(
            holds=None if self.solved and not broken else False,
            headline=headline,
            worst=broken.worst(),
            answer=answer,
            advice=advice,
            buses=(self.critical_bus, *broken.buses()),
        )


@study
def loading_margin(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    grow_at: int | Iterable[int] | None = None,
    direction: TableSource | None = None,
    pickup: str = "generators",
    qv: int | Iterable[int] | None = None,
) -> MarginResult:
    """Raise the load until the voltage collapses.

    All loads grow in proportion; or only those at the buses `grow_at`; or, for each unit of the
    load factor, by the table `direction` (bus, p_mw, q_mvar). `pickup` says who supplies that:
    'generators', in proportion, or the 'slack'. Buses in `qv` also get their Q-V curves.
    """
    arguments = Arguments(locals())
    check_choice("pickup", pickup, PICKUPS)
    growing, probed = bus_list("grow_at", grow_at), bus_list("qv", qv) or []
    if growing is not None and direction is not None:
        raise InputError("grow_at and direction both say where the load grows. Give one of them.")
    loaded = load_with_settings(case, settings, regulate, slack)
    evaluator = compile_case(loaded, controls=False)
    evaluator.require_model("the loading margin")
    case, model = evaluator.case, evaluator.model
    way = direction_of(model, grow_at=growing, table=direction, pickup=pickup)
    if not moves(model, way.growth, q_limits):
        raise InputError(
            f"{case.name}: nothing grows, except where a slack or generator supplies it on the "
            "spot. Give buses that have load, or a table of growth with --direction."
        )
    _check_probes(model, probed, q_limits)

    trace = trace_collapse(evaluator.fast, Points(), way.growth, q_limits=q_limits)
    last, buses = trace.upper[-1], _buses(model, trace)
    limits = Limits.of(case, model)
    net, flows, notes = None, None, _notes(evaluator, trace, q_limits)
    try:
        net, flows = solve_intact(evaluator, q_limits)
        notes += solution_notes(evaluator, flows)
    except NoSolutionError:
        notes.append(Info(f"The trace starts from the load factor {1 + trace.upper[0].t:g}."))
        if probed:
            notes.append(Info("There are no Q-V curves, as the present load has no power flow."))
    qv_curves, reactive_margins = _qv(evaluator, [] if net is None else probed, q_limits)
    shown = [*buses.bus[:_CURVES], buses.bus[buses.collapse_vm_pu.idxmin()], *probed]
    return MarginResult(
        max_load_factor=1 + last.t,
        margin_mw=last.t * way.growing_mw,
        load_mw=way.total_mw,
        collapse=_COLLAPSES[last.turn],
        critical_bus=int(buses.bus[0]),
        min_vm_load_factor=_first_low_voltage(limits, trace),
        buses=buses,
        limit_events=_events(model, trace, way),
        pv_curves=_pv_curves(model, trace, way, list(dict.fromkeys(shown))),
        reactive_margins=reactive_margins,
        qv_curves=qv_curves,
        inputs=arguments.inputs(case=case.name, grow_at=growing, qv=probed or None),
        notes=(*case.notes, *notes),
        violations=pd.DataFrame() if flows is None else limits.violations(flows),
        network=solved_sketch(case.net, model, solved=flows),
        net=net,
    )


def moves(model: Model, growth: Growth, q_limits: bool) -> bool:
    """Whether the growth changes any voltage, sooner or later."""
    kind = model.base.kind[0]
    drawn = growth.current + growth.shunt.conj() - growth.injection
    return bool(drawn.real[kind <= PV].any() or drawn.imag[_can_be_pq(model, q_limits)].any())


def _can_be_pq(model: Model, q_limits: bool) -> np.ndarray:
    """The nodes that are PQ, or become so at a reactive limit."""
    kind = model.base.kind[0]
    return (kind == PQ) | ((kind == PV) & q_limits & np.isfinite(model.base.q_max[0]))


def _check_probes(model: Model, buses: list[int], q_limits: bool) -> None:
    for bus, node in zip(buses, energised_nodes(model, buses, "qv"), strict=True):
        if not _can_be_pq(model, q_limits)[node]:
            remedy = "Add --q-limits, or choose" if _can_be_pq(model, True)[node] else "Choose"
            raise InputError(
                f"qv: the voltage of bus {bus} is held whatever its reactive load, so it has no "
                f"Q-V curve. {remedy} another bus."
            )


def _buses(model: Model, trace: PVCurve) -> pd.DataFrame:
    first, last = trace.upper[0], trace.upper[-1]
    fall = -last.vm_slope[model.bus_node]
    if np.abs(fall).max() > 0:
        fall = fall / fall[np.abs(fall).argmax()]
    columns = {
        "bus": model.buses,
        "vm_pu": first.vm[model.bus_node],
        "collapse_vm_pu": last.vm[model.bus_node],
        "relative_fall": fall + 0.0,
    }
    table = pd.DataFrame(columns)
    return table.sort_values("relative_fall", ascending=False, kind="stable", ignore_index=True)


def _first_low_voltage(limits: Limits, trace: PVCurve) -> float | None:
    low = limits.voltage.by_node()[0]
    if (trace.upper[0].vm < low - TOLERANCE_PU).any():
        return None
    for a, b in pairwise(trace.upper):
        if (under := b.vm < low - TOLERANCE_PU).any():
            share = ((a.vm - low)[under] / (a.vm - b.vm)[under]).min()
            return float(1 + a.t + max(share, 0) * (b.t - a.t))
    return None


def _events(model: Model, trace: PVCurve, way: Direction) -> pd.DataFrame:
    """Generators at one bus share their limits, and appear under the first."""
    sources = model.sources.drop_duplicates("node").set_index("node")
    events = [(trace.upper[0].t, k, side) for k, side in enumerate(trace.side.tolist()) if side]
    at_start = len(events)
    events += [(point.t, *point.event) for point in trace.upper if point.event]
    rows = []
    for k, (t, node, side) in enumerate(events):
        text = _EVENTS[side].replace("reaches", "starts at") if k < at_start else _EVENTS[side]
        limit = (np.nan, model.base.q_max[0, node], model.base.q_min[0, node])[side]
        source = sources.loc[node, ["element", "index", "bus"]]
        rows.append((1 + t, t * way.growing_mw, *source, text, limit * model.base_mva))
    columns = ["load_factor", "added_mw", "element", "index", "bus", "event", "q_mvar"]
    return pd.DataFrame(rows, columns=columns)


def _pv_curves(model: Model, trace: PVCurve, way: Direction, buses: list[int]) -> pd.DataFrame:
    rows = [
        (bus, part, 1 + point.t, point.t * way.growing_mw, point.vm[node])
        for bus, node in zip(buses, model.nodes_of(buses), strict=True)
        for part, points in (("upper", trace.upper), ("lower", trace.lower))
        for point in points
    ]
    return pd.DataFrame(rows, columns=["bus", "part", "load_factor", "added_mw", "vm_pu"])


def _qv(
    evaluator: Evaluator, buses: list[int], q_limits: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The curves and their lowest points. q_mvar is what a condenser at the bus would inject."""
    model, engine = evaluator.model, evaluator.fast
    curves, margins = [], []
    for bus, node in zip(buses, model.nodes_of(buses).tolist(), strict=True):
        unit = abs(Equations.of(model, model.base).admittance[node, node]) / 10
        none = np.zeros(model.size, complex)
        growth = Growth(np.where(np.arange(model.size) == node, -1j * unit, none), none, none)
        trace = trace_collapse(engine, Points(), growth, q_limits=q_limits)
        relief = trace_relief(engine, growth, node, _HIGHEST_QV_PU, q_limits=q_limits)
        mvar, first, last = unit * model.base_mva, trace.upper[0], trace.upper[-1]
        points = [*relief[::-1], *trace.upper, *trace.lower]
        curves += [(bus, point.vm[node], 0.0 - point.t * mvar) for point in points]
        margins.append((bus, last.t * mvar, first.vm[node], last.vm[node], _COLLAPSES[last.turn]))
    return (
        pd.DataFrame(curves, columns=["bus", "vm_pu", "q_mvar"]),
        pd.DataFrame(
            margins, columns=["bus", "margin_mvar", "vm_pu", "collapse_vm_pu", "collapse"]
        ),
    )


def _notes(evaluator: Evaluator, trace: PVCurve, q_limits: bool) -> list[str]:
    model, last = evaluator.model, trace.upper[-1]
    notes: list[str] = []
    if last.turn == "limit" and last.event:
        notes.append(
            Info(
                f"The collapse is limit-induced: once the generator at bus "
                f"{model.node_buses()[last.event[0]]} {_EVENTS[last.event[1]]}, no higher "
                "load has a solution. Voltages give no warning of it."
            )
        )
    if not q_limits and (_can_be_pq(model, True) != _can_be_pq(model, False)).any():
        notes.append("Without --q-limits generators are unlimited, so the margin is optimistic.")
    if evaluator.fast.regulated and last.turn:
        notes.append(
            Info(
                "The network regulates, so the load was raised in steps up to the last solution. "
                "The curves have no lower part."
            )
        )
    curved = [index for element, index in model.capabilities if element == "gen"]
    if q_limits and curved:
        notes.append(
            f"The reactive limits of gen {listed(curved)} are those of their capability curves at "
            "the present output. They do not narrow as the output grows."
        )
    kinds = ("storage", "ward", "xward", "motor", "asymmetric_load")
    if fixed := [kind for kind in kinds if len(in_service(evaluator.case.net, kind))]:
        notes.append(f"These elements do not grow with the load: {listed(fixed)}.")
    return notes
