"""How much generation each bus can take."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from rpd.core.arrays import Ints
from rpd.core.labels import Names
from rpd.core.options import NetworkOptions
from rpd.core.result import Result
from rpd.core.study import Arguments, study
from rpd.core.verdict import Verdict
from rpd.core.violations import Breaches
from rpd.dg.baseline import Baseline, ignored, reactive_range
from rpd.dg.capacity_search import NO_LIMIT, NO_SOLUTION, Capacities, allowances, best_capacities
from rpd.errors import InputError, check_number, listed
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import SLACK
from rpd.flow.points import Points, Units
from rpd.flow.states import solved_sketch
from rpd.io.cases import CaseLike
from rpd.io.tables.settings import SettingsLike
from rpd.parallel import Pool

SUPPORT_POWER_FACTOR = 0.95
"""The lowest power factor of reactive support, unless another is given."""
_CAUSES = {
    "min_vm_pu": "undervoltage",
    "max_vm_pu": "overvoltage",
    "max_loading_percent": "loading",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class HostingResult(Result):
    kind: ClassVar[str] = "dg_hosting"

    buses: pd.DataFrame
    """Each bus's capacity on its own, what limits it, and the `element` and `index` that do."""
    feasible: bool
    """Whether the case meets its voltage limits and ratings without DG."""
    violations: pd.DataFrame
    """Those that it does not meet."""

    def verdict(self) -> Verdict:
        names, broken = Names(self.network), Breaches(self.violations, self.network)
        p = self.buses.set_index("bus").p_mw
        p = p[np.isfinite(p)]
        answer = "no limit of the network applies at these buses"
        if len(p) == 1:
            answer = f"{names.bus(p.index[0])} can take {p.iloc[0]:.5g} MW"
        elif len(p) and not p.any():
            answer = "no bus can take any power within the limits"
        elif len(p):
            answer = (
                f"one bus at a time can take from {p.min():.5g} MW at {names.bus(p.idxmin())} "
                f"to {p.max():.5g} MW at {names.bus(p.idxmax())}"
            )
        headline = f"{self.inputs['case']}: {answer}."
        if broken:
            headline = f"LIMITS VIOLATED without DG: {broken.counts()}. {headline}"
        return Verdict(
            holds=False if broken else None,
            headline=headline,
            worst=broken.worst(),
            answer=self.operating_point.warning() if self.operating_point else "",
            before="" if broken else broken.before("Without the new DG"),
            advice="`--ignore existing` drops the limits that are broken already."
            if broken
            else "",
            buses=(*broken.buses(), *map(int, [p.idxmin(), p.idxmax()] if p.any() else [])),
        )


@study
def hosting_capacity(
    case: CaseLike,
    *,
    buses: int | Iterable[int] | None = None,
    power_factor: float | str = 1.0,
    min_power_factor: float | None = None,
    max_mw: float | None = None,
    verify: bool = False,
    settings: "SettingsLike | None" = None,
    q_limits: bool = False,
    regulate: str | Collection[str] | None = None,
    slack: str | None = None,
    ignore: str | Collection[str] | None = None,
    engine: str = "auto",
    jobs: int | None = None,
    cluster: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> HostingResult:
    """For each bus, the most MW that one unit can inject before a voltage limit or a rating.

    `power_factor` is a number, negative to absorb, or 'optimal' for each bus's best one down to
    `min_power_factor`. pandapower solves the smallest capacity again, or with `verify` all.
    """
    if power_factor == "optimal" and min_power_factor is None:
        min_power_factor = SUPPORT_POWER_FACTOR
    arguments = Arguments(locals())
    ratios = reactive_range(power_factor, min_power_factor)
    if max_mw is not None:
        check_number("max_mw", max_mw, above=0)
    baseline = Baseline.of(case, arguments.group(NetworkOptions))
    loaded, chosen = baseline.evaluator.case, baseline.chosen_buses("buses", buses)
    nodes = _nodes(baseline, chosen)
    named = None if buses is None else chosen.tolist()
    inputs = arguments.inputs(case=loaded.name, buses=named, ignore=ignored(ignore))
    pool = Pool.of(arguments, inputs, network=loaded)
    found = _capacities(baseline, nodes, ratios, max_mw or np.inf, pool)
    table = _table(baseline, chosen, nodes, found)
    violations = baseline.limits.violations(baseline.flows)
    notes = [*_remarks(table, violations), *_check(baseline, table, verify, pool)]
    return HostingResult(
        buses=table,
        feasible=violations.empty,
        violations=violations,
        inputs=inputs,
        notes=(*loaded.notes, *notes),
        network=solved_sketch(loaded.net, baseline.model, solved=baseline.flows),
    )


def _nodes(baseline: Baseline, buses: Ints) -> Ints:
    nodes = np.unique(baseline.model.nodes_of(buses))
    nodes = nodes[baseline.model.base.kind[0, nodes] != SLACK]
    if not nodes.size:
        raise InputError(
            f"Bus {listed(buses)} is a slack, which takes any power. Choose other buses."
        )
    return nodes


def _capacities(
    baseline: Baseline, nodes: Ints, ratios: tuple[float, float], max_mw: float, pool: Pool
) -> Capacities:
    size = min(baseline.batch_size, 64) if baseline.is_fast else 2
    chunks = np.split(nodes, range(size, len(nodes), size))
    work = partial(best_capacities, baseline, ratios, max_mw)
    parts = pool.map(work, chunks, stage="Buses", threads=baseline.is_fast)
    return Capacities(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def _table(baseline: Baseline, buses: Ints, nodes: Ints, found: Capacities) -> pd.DataFrame:
    causes = {NO_SOLUTION: ("convergence", None, None), NO_LIMIT: ("max_mw", None, None)}
    described: dict[int, tuple[str, str | None, int | None]] = dict(causes)
    for column in set(found.column.tolist()) - causes.keys():
        limit, element, index, *_ = baseline.limits.describe(baseline.flows, 0, column)
        described[column] = _CAUSES[limit], element, index
    rows = {}
    for node, p, ratio, column, existing in zip(nodes, *vars(found).values(), strict=True):
        cause, *place = described[column]
        if np.isinf(p):
            p, cause = np.nan, "nothing"
        rows[node] = p, p * ratio + 0.0, f"existing {cause}" if existing else cause, *place
    slack = np.nan, np.nan, "slack", None, None
    pairs = zip(buses.tolist(), baseline.model.nodes_of(buses), strict=True)
    names = ["bus", "p_mw", "q_mvar", "limited_by", "element", "index"]
    table = pd.DataFrame([(bus, *rows.get(node, slack)) for bus, node in pairs], columns=names)
    return table.astype({"index": "Int64"})


def _remarks(table: pd.DataFrame, violations: pd.DataFrame) -> list[str]:
    notes = []
    if len(violations):
        blocked = int(table.limited_by.str.startswith("existing").sum())
        notes.append(
            "A limit that is violated without DG stops a unit only where the unit makes it worse: "
            f"at {blocked} of {len(table)} buses, marked 'existing'."
        )
        if blocked:
            notes[-1] += " --ignore existing shows what they could take otherwise."
    if len(ended := table.bus[table.limited_by == "convergence"]):
        notes.append(
            f"At bus {listed(ended)} the power flow loses its solution before any limit is "
            "reached. Such a figure is the edge of collapse, not a safe size; check the ratings."
        )
    return notes


def _check(baseline: Baseline, table: pd.DataFrame, everything: bool, pool: Pool) -> list[str]:
    """Solve capacities again with pandapower. At the edge of collapse no two solvers agree."""
    rows = table[(table.p_mw > 0) & (table.limited_by != "convergence")]
    if not baseline.is_fast or rows.empty:
        return []
    if not everything:
        rows = rows.nsmallest(1, "p_mw")
    items = list(zip(rows.bus.tolist(), (rows.p_mw + 1j * rows.q_mvar).tolist(), strict=True))
    held = pool.map(partial(_holds, baseline), items, stage="Verifying")
    if not all(held):
        return [
            f"pandapower does not confirm the capacity of bus {listed(rows.bus[~np.array(held)])}."
        ]
    if everything:
        return [f"pandapower confirms that the limits hold at all {len(held)} capacities."]
    return []


def _holds(baseline: Baseline, unit: tuple[int, complex]) -> bool:
    units = Units(baseline.model.nodes_of([unit[0]])[None], np.array([[unit[1]]]))
    flows = baseline.evaluator.reference.solve(Points(units=units), q_limits=baseline.q_limits)
    over = baseline.limits.excess(flows)[0] - allowances(baseline)
    return bool(flows.converged[0] and not (over > TOLERANCE_PU).any())
