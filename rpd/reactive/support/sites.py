"""The candidate sites, whose banks join a dispatch problem as further controls."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError
from rpd.flow.effects import NewBanks
from rpd.flow.fast import FastEngine
from rpd.flow.model import Flows, Model
from rpd.reactive.nlp.builder import OBJECTIVE
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.problem import DispatchProblem, Goal
from rpd.reactive.support.options import SupportOptions
from rpd.stability.direction import energised_nodes

NO_BANK = 1e-5
"""A bank below this size is the solver's rounding of zero."""
_SITE_SHARE = 1e-5
"""The share of the Mvar that one site fewer is worth, so that no plan wins by tiny banks."""
_MVAR_PER_MW = 1e-3
"""What the loss is worth. It only decides between settings that need the same banks."""
_LEAST_UNIT = 1 / 300
"""The least `unit_mvar`, in per unit. With less, a violation could be cheaper than its cure."""


@dataclass(frozen=True)
class Sites:
    """After the network's own controls come a capacitor at each bus, then a reactor at each.

    As a term of the objective, it is the sum of their sizes. Sizes and costs are in `unit_mvar`.
    """

    buses: Ints
    first: int
    unit_mvar: float
    """The mean power of a node, which keeps the limits' multipliers far below their price."""
    largest: float
    step_mvar: float | None
    count: int | None
    site_cost: float

    @classmethod
    def of(
        cls, problem: DispatchProblem, candidates: Sequence[int] | None, options: SupportOptions
    ) -> "Sites":
        model = problem.model
        if candidates is not None and not candidates:
            raise InputError("candidates: the list is empty. Give buses, or leave it out for all.")
        buses = model.buses if candidates is None else np.array(candidates, np.int64)
        nodes = energised_nodes(model, buses.tolist(), "candidates")
        buses = buses[np.sort(np.unique(nodes, return_index=True)[1])]

        charging = np.abs(model.stamps[:, 0] + model.stamps[:, 1]).sum()
        base = model.base
        powers = charging + sum(np.abs(p).sum() for p in (base.injection, base.current, base.shunt))
        unit = max(powers / model.size, model.power_unit * _LEAST_UNIT) * model.base_mva
        largest, step = options.max_mvar or unit * model.size, options.step_mvar
        if step:
            largest = step * max(np.floor(largest / step + 1e-9), 1)
        site_cost = options.site_cost / options.mvar_cost / unit
        return cls(buses, len(problem.low), unit, largest / unit, step, options.count, site_cost)

    @property
    def banks(self) -> Ints:
        """The places of the new banks among the controls."""
        return self.first + np.arange(2 * len(self.buses))

    @property
    def step(self) -> float:
        """The step of a bank, in `unit_mvar`; zero if banks may have any size."""
        return (self.step_mvar or 0) / self.unit_mvar

    def mvar(self, settings: Floats) -> Floats:
        """The new Mvar at each bus, at 1 pu. A reactor's are negative."""
        capacitors, reactors = settings[self.banks].reshape(2, -1) * self.unit_mvar
        if self.step_mvar:
            return np.round(np.rint((capacitors - reactors) / self.step_mvar) * self.step_mvar, 12)
        return capacitors - reactors

    def crudely(self, settings: Floats) -> Floats:
        """These settings with only the largest banks that may be built, each rounded up."""
        settings, sizes = settings.copy(), settings[self.banks]
        sizes[sizes < NO_BANK] = 0
        sizes[np.argsort(-sizes, kind="stable")[self.count or len(sizes) :]] = 0
        settings[self.banks] = np.ceil(sizes / self.step) * self.step if self.step else sizes
        return settings

    def cost(self, settings: Floats) -> float:
        sizes = settings[self.banks]
        per_site = self.site_cost + (0 if self.step else _SITE_SHARE * sizes.sum())
        return float(sizes.sum() + per_site * np.count_nonzero(sizes))

    def value(self, settings: Floats, flows: Flows) -> Floats:
        return settings[:, self.banks].sum(axis=1)

    def formulate(self, point: Formulation) -> None:
        point.builder.add(OBJECTIVE, point.controls[self.banks])

    def added_to(self, problem: DispatchProblem) -> DispatchProblem:
        """The problem of the least Mvar within the same limits."""
        fast, none = self._engine(problem.fast), np.zeros(len(self.banks))
        return replace(
            problem,
            fast=fast,
            engine=fast,
            low=np.append(problem.low, none),
            high=np.append(problem.high, none + self.largest),
            integer=np.append(problem.integer, none.astype(bool)),
            goal=Goal(loss=_MVAR_PER_MW / self.unit_mvar, terms=(self,)),
        )

    def _engine(self, fast: FastEngine) -> FastEngine:
        effects, count = fast.effects, len(self.banks)
        return fast.with_effects(
            replace(
                effects,
                present=np.append(effects.present, np.zeros(count)),
                elements=(*effects.elements, *(("new bank", k) for k in range(count))),
                buses=np.concatenate([effects.buses, self.buses, self.buses]),
                new_banks=self._new_banks(fast.model, len(effects.present)),
            )
        )

    def _new_banks(self, model: Model, first: int) -> NewBanks:
        signs = np.repeat([1.0, -1.0], len(self.buses))
        nodes = np.tile(model.nodes_of(self.buses), 2)
        return NewBanks(
            first + np.arange(len(nodes)), nodes, signs * self.unit_mvar / model.base_mva
        )
