"""The network as it is operated, from which every study that moves controls starts."""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools
from rpd.flow.evaluator import Evaluator
from rpd.flow.giving_way import GivingWay
from rpd.flow.model import PV, Flows, Model
from rpd.flow.points import Points
from rpd.grid.elements import Net


@dataclass(frozen=True)
class Operated:
    """The present state, in which generators stop at their reactive limits if those count."""

    evaluator: Evaluator
    """Its `base` is that state, and its flows let generators give way as they do there."""
    net: Net
    """Solved in that state by pandapower, if there is one."""
    loss_mw: float | None
    base_loss_mw: float | None
    """The loss if every generator holds its voltage, whatever Mvar that takes."""


def as_operated(evaluator: Evaluator, *, sets_all: bool = False) -> Operated:
    """`sets_all` is for a study that gives every control a value, and so leaves none alone."""
    case, base = evaluator.case, evaluator.base
    plain_mw = None if base is None else float(base.loss_mw[0])
    batch = evaluator.model.base
    limited = (batch.kind[0] == PV) & np.isfinite(np.fmin(-batch.q_min[0], batch.q_max[0]))
    if "q-limits" in case.ignore or not limited.any():
        return Operated(evaluator, case.net, plain_mw, plain_mw)

    net, flows = case.net, evaluator.engine.solve(Points(), q_limits=True, retry=True)
    at_limit = flows.batch.kind[0] != batch.kind[0]
    if flows.converged[0] and at_limit.any():
        net, flows = evaluator.reference.solve_one(Points(), q_limits=True)
    elif flows.converged[0] and base is not None:
        flows = base
    if not flows.converged[0] and base is not None:
        note = (
            "With its generators stopping at their reactive limits, the network has no power flow. "
            "So the state before is the one in which they all hold their voltage."
        )
        return Operated(replace(evaluator, case=case.noting(note)), net, None, plain_mw)
    before: Flows | None = flows if flows.converged[0] else None
    giving_way = _giving_way(evaluator, limited, at_limit & (before is not None))
    if sets_all:
        giving_way = giving_way.holding_all_set_points()
    operated = replace(evaluator.giving_way(giving_way), base=before)
    return Operated(operated, net, None if before is None else float(before.loss_mw[0]), plain_mw)


def _giving_way(evaluator: Evaluator, limited: Bools, at_limit: Bools) -> GivingWay:
    model, effects = evaluator.model, evaluator.fast.effects
    groups, control = model.remote, np.full(model.size, -1)
    control[effects.set_points.node] = effects.set_points.control
    control[groups.plants] = effects.targets[groups.group]
    always = limited & ((control < 0) | (at_limit & beyond_set_points(model)))
    return GivingWay(always, limited & ~always, control)


def beyond_set_points(model: Model) -> Bools:
    """The nodes whose Mvar no set-point chooses: those without a reactive range, and the plants
    that hold one bus together with others."""
    groups, beyond = model.remote, model.base.q_min[0] == model.base.q_max[0]
    beyond[groups.plants[np.bincount(groups.group)[groups.group] > 1]] = True
    return beyond
