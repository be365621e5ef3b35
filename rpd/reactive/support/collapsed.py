"""An outage without a power flow has no limits to linearise. So it is first given ample support,
which is then taken back as far as there is still a solution."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import sparse

from rpd.core.arrays import Complexes, Floats
from rpd.flow.model import PQ, PV, Flows
from rpd.flow.points import Outage, Points, Units
from rpd.flow.slopes import limit_slopes
from rpd.reactive.problem import DispatchProblem, held_voltages
from rpd.reactive.support.sites import Sites
from rpd.security.linear_limits import OUTAGE_PRICE, LinearLimits

_TRIALS, _REFINEMENTS = 9, 2
"""The points and passes of the search along the line from ample support to too little."""
_ABOVE_NOSE_PU = 0.01
"""How far the voltage that collapses is kept above the last one that was solved."""
_RESERVE_PU = 1e-3
"""What a generator keeps in hand, where reaching its limit would end the solutions."""


@dataclass(frozen=True)
class Edge:
    """The last settings with a solution, and the rows that others must keep to have one."""

    settings: Floats
    rows: LinearLimits

    @classmethod
    def of(cls, settings: Floats, slopes: Floats, most: Floats) -> "Edge":
        price, nowhere = np.full(len(most), OUTAGE_PRICE), np.full(len(most), -1)
        return cls(settings, LinearLimits(sparse.csr_array(slopes), most, price, nowhere, nowhere))


def edge_of_collapse(
    problem: DispatchProblem, sites: Sites, outage: Outage, settings: Floats
) -> Edge | None:
    """Where this outage just has a solution; None if no support was found that gives it one."""
    if (supported := _supported(problem, sites, outage, settings)) is None:
        return None
    (solved, flows), failed = supported, settings
    top = flows.bus_vm(problem.model)[0]
    for _ in range(_REFINEMENTS):
        for trial in np.linspace(solved, failed, _TRIALS)[1:]:
            if not (ahead := _solve(problem, outage, trial, flows.voltage[0])).converged[0]:
                failed = trial
                break
            solved, flows = trial, ahead
    if problem.criteria.q_limits and (edge := _limit_induced(problem, flows, solved, failed)):
        return edge
    if problem.criteria.limits.voltage.excess(flows)[0].max() > _ABOVE_NOSE_PU:
        # The rows of that limit will do, and unlike this one they are corrected as the plan moves.
        return Edge.of(solved, np.empty((0, len(solved))), np.empty(0))
    # The limits may all hold up to the nose, so the voltage that falls most is held up. Where the
    # ample support was itself the last with a solution, none has fallen, and it is the lowest.
    vm = flows.bus_vm(problem.model)[0]
    column = np.array([np.nanargmax(top - vm) if (vm < top).any() else np.nanargmin(vm)])
    slopes = limit_slopes(problem.criteria.limits, problem.fast.effects, flows, solved, column)
    return Edge.of(solved, slopes, slopes @ solved - _ABOVE_NOSE_PU)


def _limit_induced(
    problem: DispatchProblem, flows: Flows, solved: Floats, failed: Floats
) -> Edge | None:
    """If there would be a solution at `failed` but for some generators' limits, keep to those."""
    fast, limits = problem.fast, problem.criteria.limits
    before, after = fast.batch(Points(settings=np.array([solved, failed]))).shunt
    batch = replace(flows.batch, voltage=flows.voltage, shunt=flows.batch.shunt + after - before)
    beyond = fast.newton.solve(batch)
    past = (beyond.q > batch.q_limits_at(beyond.vm)[1]) & (batch.kind == PV)
    if not (nodes := np.flatnonzero(past)).size:
        return None
    none = np.zeros(len(nodes))
    limits = replace(limits, reactive=replace(limits.reactive, nodes=nodes, low=none, high=none))
    columns = np.flatnonzero(limits.names == "max_q_mvar")
    slopes = limit_slopes(limits, fast.effects, flows, solved, columns)
    return Edge.of(solved, slopes, slopes @ solved - limits.excess(flows)[0, columns] - _RESERVE_PU)


def _solve(problem: DispatchProblem, outage: Outage, settings: Floats, start: Complexes) -> Flows:
    points = Points(settings=settings[None], outages=[outage], start=start)
    return problem.fast.solve(points, q_limits=problem.criteria.q_limits)


def _supported(
    problem: DispatchProblem, sites: Sites, outage: Outage, settings: Floats
) -> tuple[Floats, Flows] | None:
    """The same settings, with banks that hold every candidate's voltage after the outage."""
    model = problem.model
    nodes = model.nodes_of(sites.buses)
    floating = (model.base.kind[0] == PQ) & np.isnan(held_voltages(model, model.base))
    points = problem.state(settings).after([outage])
    intact = problem.fast.solve(problem.points(settings[None]), retry=True).vm[0]
    held = np.where(floating[nodes], nodes, -1)[None]
    highest = problem.limits.voltage.by_node()[1]
    for vm, q_limits in product((intact, highest), sorted({False, problem.criteria.q_limits})):
        units = Units(held, np.zeros(held.shape, complex), vm[None, nodes])
        flows = problem.fast.solve(replace(points, units=units), q_limits=q_limits, retry=True)
        if not flows.converged[0]:
            continue
        # Beside a generator, a bank takes over what that could not supply.
        low, high = flows.batch.q_limits_at(flows.vm)
        beyond = flows.q - flows.q.clip(low + _RESERVE_PU, high - _RESERVE_PU)
        beyond = np.where((flows.batch.kind == PV) & problem.criteria.q_limits, beyond, 0)
        added = (np.where(floating, flows.q, beyond) / flows.vm**2)[0, nodes] * model.base_mva
        mvar, supported = sites.mvar(settings) + np.nan_to_num(added), settings.copy()
        supported[sites.banks] = np.append(mvar, -mvar).clip(0) / sites.unit_mvar
        if (flows := _solve(problem, outage, supported, flows.voltage[0])).converged[0]:
            return supported, flows
    return None
