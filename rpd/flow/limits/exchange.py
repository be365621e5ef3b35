"""The limit on the reactive power that is exchanged at a slack, or over a set of branches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError
from rpd.flow.branch_flows import branch_powers
from rpd.flow.limits.kinds import Limit, Linearised, Place
from rpd.flow.model import SLACK, Flows, Model
from rpd.grid.case import Case
from rpd.grid.exchanges import MvarExchange


@dataclass(frozen=True)
class Interface:
    """Where an exchange is measured: at these ends of these branches, and at these slack nodes."""

    branches: Ints
    ends: Ints
    slacks: Ints
    buses: tuple[int, int | None]


@dataclass(frozen=True)
class ExchangeLimit(Limit):
    """Of each of `Case.exchanges`. They hold in the intact network only."""

    names = ("min_exchange_mvar", "max_exchange_mvar")

    interfaces: tuple[Interface, ...]

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        ranges = [(exchange.min_q_mvar, exchange.max_q_mvar) for exchange in case.exchanges]
        low, high = np.reshape(ranges, (-1, 2)).T / model.base_mva
        if post_outage:
            low, high = np.full(len(low), -np.inf), np.full(len(low), np.inf)
        return cls(model, low, high, tuple(_interface(model, one) for one in case.exchanges))

    def values(self, flows: Flows) -> Floats:
        values = np.empty((len(flows.converged), len(self.interfaces)))
        for k, at in enumerate(self.interfaces):
            powers = branch_powers(self.model, flows, at.branches)
            leaving = powers.imag[:, np.arange(len(at.ends)), at.ends]
            values[:, k] = leaving.sum(axis=1) + flows.q[:, at.slacks].sum(axis=1)
        return values

    def place(self, k: int) -> Place:
        return "exchange", k, *self.interfaces[k].buses

    def derivatives(self, point: Linearised, places: Ints) -> tuple[Floats, Floats]:
        assert not places.size  # they are asked for only after an outage
        return np.empty((0, 2 * self.model.size)), np.empty((0, point.surplus_by_control.shape[1]))

    def shown(self, value: float) -> float:
        return value * self.model.base_mva


def _interface(model: Model, exchange: MvarExchange) -> Interface:
    is_slack = np.append(model.base.kind[0] == SLACK, False)
    slacks = model.nodes_of(list(exchange.slacks))
    for bus, node in zip(exchange.slacks, slacks, strict=True):
        if not is_slack[node]:
            raise InputError(f"exchange {exchange}: bus {bus} has no slack. Correct the number.")
    if not (exchange.between or exchange.slacks):
        slacks = np.flatnonzero(is_slack)

    measured: dict[int, int] = {}
    for a, b in exchange.between:
        first, second = model.nodes_of([a, b])
        reaching = model.branches[(model.ends == second).any(axis=1)]
        elements = set(zip(reaching.element, reaching["index"], strict=True))
        found = [
            (int(branch), int(end))
            for branch, end in np.argwhere(model.ends == first)
            if tuple(model.branches.iloc[branch]) in elements and first != second
        ]
        if not found:
            raise InputError(
                f"exchange {exchange}: no branch in service joins buses {a} and {b}. "
                "Correct the pair."
            )
        if any(measured.setdefault(branch, end) != end for branch, end in found):
            raise InputError(f"exchange {exchange}: {a}-{b} is named both ways. Remove one.")
    branches, ends = np.array(list(measured.items()), np.int64).reshape(-1, 2).T
    buses = exchange.between[0] if exchange.between else (int(model.node_buses()[slacks[0]]), None)
    return Interface(branches, ends, np.unique(slacks), buses)
