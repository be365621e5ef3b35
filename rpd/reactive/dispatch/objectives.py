"""The objectives of operators: the loss of their own areas, and their generators' reserve."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError
from rpd.flow.branch_flows import branch_powers
from rpd.flow.model import Flows, Model
from rpd.grid.elements import BRANCH_BUSES, Net
from rpd.grid.regions import Choice, Region
from rpd.reactive.nlp.builder import OBJECTIVE
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.problem import Goal
from rpd.reactive.verified import VerifiedDispatch


@dataclass(frozen=True)
class AreaLoss:
    """The loss of some areas, in MW. A branch counts by the share of its buses that lie in them."""

    model: Model
    branches: Ints
    share: Floats

    @classmethod
    def of(cls, net: Net, model: Model, buses: Collection[int]) -> Self:
        share = np.zeros(len(model.branches))
        for element, ends in (BRANCH_BUSES | {"switch": ("bus", "element")}).items():
            rows = (model.branches.element == element).to_numpy()
            table: pd.DataFrame = net[element].loc[model.branches["index"][rows], list(ends)]
            share[rows] = table.isin(list(buses)).mean(axis=1)
        if not share.any():
            raise InputError("loss_area: no branch in service reaches it. Choose another area.")
        return cls(model, np.flatnonzero(share), share[share > 0])

    def value(self, settings: Floats, flows: Flows) -> Floats:
        losses = branch_powers(self.model, flows, self.branches).real.sum(axis=2)
        return losses @ self.share * self.model.base_mva

    def formulate(self, point: Formulation) -> None:
        active = point.branch_flows[self.branches, 0::2]
        point.builder.add(OBJECTIVE, active, self.share[:, None] * self.model.base_mva)


@dataclass(frozen=True)
class Reserve:
    """Minus the reactive reserve of the voltage sources, in Mvar. A compensator's is as at 1 pu."""

    model: Model
    nodes: Ints

    @classmethod
    def of(cls, model: Model) -> Self:
        nodes = np.flatnonzero(np.isfinite(model.base.q_max[0]))
        if not nodes.size:
            raise InputError("objective: no generator has a reserve to raise. Give max_q_mvar.")
        return cls(model, nodes)

    def value(self, settings: Floats, flows: Flows) -> Floats:
        return (flows.q - flows.batch.q_max)[:, self.nodes].sum(axis=1) * self.model.base_mva

    def formulate(self, point: Formulation) -> None:
        most = point.start.batch.q_max[0, self.nodes].sum()
        point.builder.add(OBJECTIVE, point.supplied(self.nodes, reactive=True), self.model.base_mva)
        point.builder.add(
            OBJECTIVE, point.builder.variable([most], most, most), -self.model.base_mva
        )


def for_operators(goal: Goal, net: Net, model: Model, objective: str, loss_area: Choice) -> Goal:
    """The goal with the reserve as its objective, or with only some areas' loss, if asked."""
    if objective == "reserve":
        return replace(goal, terms=(*goal.terms, Reserve.of(model)))
    if loss_area is None:
        return goal
    try:
        buses = Region.of(loss_area).buses(net)
    except InputError as error:
        raise InputError(f"loss_area: {str(error).removeprefix('area: ')}") from None
    areas = AreaLoss.of(net, model, buses)
    return replace(goal, loss=0.0, terms=(*goal.terms, areas))


def operator_figures(
    goal: Goal, best: VerifiedDispatch, before: VerifiedDispatch | None
) -> dict[str, Any]:
    """The fields of the result that go with these objectives."""
    figures = {}
    for term in goal.terms:
        if isinstance(term, AreaLoss | Reserve):
            name, sign = ("area_loss_mw", 1) if isinstance(term, AreaLoss) else ("reserve_mvar", -1)
            for prefix, own in (("", best), ("base_", before)):
                if own is not None:
                    figures[prefix + name] = sign * float(
                        term.value(own.settings[None], own.flows)[0]
                    )
    return figures
