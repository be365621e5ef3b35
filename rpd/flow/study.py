"""One power flow, by pandapower."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core.labels import Names
from rpd.core.notes import Info
from rpd.core.options import InverterOptions
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict, short_name
from rpd.core.violations import Breaches
from rpd.errors import NoSolutionError, listed
from rpd.flow.advice import next_step
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, PV, Flows, Model
from rpd.flow.operating_point import SAME_STATE_PU, SPURIOUS_VM_PU
from rpd.flow.points import Points
from rpd.flow.regulation.outcome import regulation_notes, regulator_table
from rpd.flow.states import solved_sketch
from rpd.flow.unchecked import beyond_active_limits
from rpd.grid.compensators import limit_exponents
from rpd.grid.elements import BRANCH_BUSES, Net, numbers, rows_of
from rpd.grid.inverters import InverterCurves
from rpd.grid.sources import reactive_limits, voltage_limits
from rpd.io.cases import CaseLike
from rpd.io.tables.settings import SettingsLike, load_with_settings


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FlowResult(Result):
    kind: ClassVar[str] = "flow"

    loss_mw: float
    buses: pd.DataFrame
    generators: pd.DataFrame
    branches: pd.DataFrame
    violations: pd.DataFrame
    regulators: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Remote generators, compensators, and the taps and shunts that were asked to regulate."""

    def verdict(self) -> Verdict:
        case, names = short_name(self.inputs), Names(self.network)
        broken, vm = Breaches(self.violations, self.network), self.buses.set_index("bus").vm_pu
        loss_mw = round(self.loss_mw, 9) + 0.0  # a lossless network leaves rounding, of either sign
        answer = (
            f"It loses {loss_mw:.6g} MW. Voltages run from {vm.min():.4f} pu at "
            f"{names.bus(vm.idxmin())} to {vm.max():.4f} pu at {names.bus(vm.idxmax())}."
        )
        loading = self.branches.loading_percent
        overloaded = "max_loading_percent" in set(self.violations.get("limit", ()))
        if loading.notna().any() and not overloaded:
            most = names.element(self.branches.loc[loading.idxmax()].to_dict())
            answer += f" The highest loading is {loading.max():.1f} %, on {most}."
        headline = f"{case} keeps its limits."
        if broken:
            headline = f"LIMITS VIOLATED in {case}: {broken.counts()}."
        return Verdict(
            holds=not broken,
            headline=headline,
            worst=broken.worst(),
            answer=answer,
            advice=next_step(self.inputs, self.network, self.violations),
            buses=(*broken.buses(), int(vm.idxmin()), int(vm.idxmax())),
        )


@study
def power_flow(
    case: CaseLike,
    *,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    volt_var: Any = None,
    cos_phi: Any = None,
    volt_watt: Any = None,
) -> FlowResult:
    """Solve a case, with `settings` applied first if given.

    With `q_limits`, a generator at a reactive limit stops holding its voltage. `regulate` names the
    devices that keep their voltage bands, 'taps' and 'shunts'. `slack="distributed"` shares the
    imbalance among the generators. The three curves, 'ieee1547' or points, are for every sgen.
    """
    arguments = Arguments(locals())
    loaded = load_with_settings(case, settings, regulate, slack)
    loaded = loaded.with_curves(InverterCurves.of(arguments.group(InverterOptions)))
    evaluator = compile_case(loaded, controls=False)
    net, flows = solve_present(evaluator, q_limits=q_limits)
    case, model = evaluator.case, evaluator.model
    return FlowResult(
        loss_mw=float(flows.loss_mw[0]),
        buses=bus_table(net),
        generators=_generators(net),
        branches=_branches(net, model, flows),
        violations=Limits.of(case, model).violations(flows),
        regulators=regulator_table(evaluator.fast, flows),
        inputs=arguments.inputs(case=case.name),
        notes=(*case.notes, *solution_notes(evaluator, flows), *beyond_active_limits(net)),
        network=solved_sketch(net, model, solved=flows),
        net=net,
    )


def solve_present(evaluator: Evaluator, *, q_limits: bool = False) -> tuple[Net, Flows]:
    """pandapower's solution of the network as it is set."""
    if evaluator.base is not None and not q_limits:
        return evaluator.case.net, evaluator.base
    net, flows = evaluator.reference.solve_one(Points(), q_limits=q_limits)
    if not flows.converged[0]:
        raise NoSolutionError(
            f"{evaluator.case.name}: the power flow does not converge"
            f"{' with reactive limits' if q_limits else ''}. The load may be more than the "
            "network can carry: check its units and the settings, or scale it down."
        )
    return net, flows


def solve_intact(evaluator: Evaluator, q_limits: bool) -> tuple[Net, Flows]:
    """pandapower's solved net, and the same point from the engine, internal nodes included."""
    flows = evaluator.engine.solve(Points(), q_limits=q_limits, retry=True)
    net = evaluator.case.net  # compiling solved it, without reactive limits
    if q_limits or not (flows.converged[0] and net.converged):
        net, theirs = solve_present(evaluator, q_limits=q_limits)
        flows = flows if flows.converged[0] else theirs
    return net, flows


def solution_notes(evaluator: Evaluator, flows: Flows) -> list[str]:
    """What to know of one solved point: doubts about it, and its generators' reactive limits."""
    notes, batch, buses = doubts(flows), flows.batch, evaluator.model.node_buses()
    inside = evaluator.model.sources.query("element == 'ssc'")
    buses[inside.node] = inside.bus
    low, high = batch.q_limits_at(flows.vm)
    excess = np.fmax(flows.q - high, low - flows.q)[0]
    past = buses[(excess > TOLERANCE_PU) & (batch.kind[0] == PV)]
    if past.size and "q-limits" not in evaluator.case.ignore:
        notes.append(
            f"Generators at bus {listed(np.sort(past))} are past a reactive limit. "
            "--q-limits holds them at it."
        )
    limited = buses[(batch.kind[0] == PQ) & (evaluator.model.base.kind[0] == PV)]
    if limited.size:
        notes.append(
            Info(
                f"Generators at bus {listed(np.sort(limited))} stand at a reactive limit. In the "
                "solved network, the voltage that they reach is their set-point."
            )
        )
    return notes + regulation_notes(evaluator.fast, flows)


def doubts(flows: Flows) -> list[str]:
    """Reasons why pandapower's solution of one point may not be the operating point."""
    notes = []
    if flows.gap_pu is not None and flows.gap_pu[0] > SAME_STATE_PU:
        ours = "finds no solution"
        if np.isfinite(flows.gap_pu[0]):
            ours = f"ends in another solution, {flows.gap_pu[0]:.2g} pu away"
        notes.append(
            f"The figures are pandapower's, but rpd's own power flow {ours}. The network may be "
            "near collapse, and this may not be the state that it would run in."
        )
    if (flows.vm < SPURIOUS_VM_PU).any():
        notes.append(
            f"A voltage is below {SPURIOUS_VM_PU} pu, and no other solution was found. "
            "Check the rated voltages of buses and transformers, and the size of the loads."
        )
    return notes


def bus_table(net: Net) -> pd.DataFrame:
    """Voltages and limits of a solved net; NaN at buses that are not energised."""
    results = net.res_bus.reindex(net.bus.index)
    low, high = voltage_limits(net)
    columns = {
        "bus": net.bus.index,
        "name": net.bus.name.where(net.bus.name.notna(), "").astype(str),
        "vm_pu": results.vm_pu,
        "va_degree": results.va_degree,
        "min_vm_pu": low,
        "max_vm_pu": high,
    }
    return pd.DataFrame({name: np.asarray(values) for name, values in columns.items()})


def _generators(net: Net) -> pd.DataFrame:
    rows = []
    for element in ("ext_grid", "gen", "sgen", "svc", "ssc"):
        table = net[element][net[element].in_service]
        results = net[f"res_{element}"].loc[table.index]
        # A compensator's limits are stated at 1 pu, and go with its voltage.
        scale = net.res_bus.vm_pu[table.bus].to_numpy() ** limit_exponents(element, table)
        stated = reactive_limits(net, element, table)
        limits = (np.where(np.isinf(q), np.nan, q) * scale for q in stated)
        # pandapower counts what a compensator draws, and gives it no active power.
        supplied = -results.q_mvar if element in ("svc", "ssc") else results.q_mvar
        p_mw = results.get("p_mw", [0.0] * len(table))
        columns = table.index, table.bus, p_mw, supplied, *limits
        rows += [(element, *row) for row in zip(*columns, strict=True)]
    names = ["element", "index", "bus", "p_mw", "q_mvar", "min_q_mvar", "max_q_mvar"]
    return pd.DataFrame(rows, columns=names)


def _branches(net: Net, model: Model, flows: Flows) -> pd.DataFrame:
    loading = dict(zip(rows_of(model.rated, "element", "index"), flows.loading[0], strict=True))
    rows = []
    for element, (first, *_, last) in BRANCH_BUSES.items():
        table = net[element][net[element].in_service]
        results, end = net[f"res_{element}"].loc[table.index], first.removesuffix("_bus")
        flow = (numbers(results, name) for name in (f"p_{end}_mw", f"q_{end}_mvar", "pl_mw"))
        for index, *row in zip(table.index, table[first], table[last], *flow, strict=True):
            rows.append((element, index, *row, loading.get((element, index), np.nan)))
    switches = net.switch.loc[model.rated["index"][model.rated.element == "switch"]]
    results = net.res_switch.reindex(switches.index)
    sent, received = numbers(results, "p_from_mw"), numbers(results, "p_to_mw")
    powers = sent, numbers(results, "q_from_mvar"), sent + received
    for index, *row in zip(switches.index, switches.bus, switches.element, *powers, strict=True):
        rows.append(("switch", index, *row, loading["switch", index]))
    names = "element index from_bus to_bus p_from_mw q_from_mvar loss_mw loading_percent"
    return pd.DataFrame(rows, columns=names.split())
