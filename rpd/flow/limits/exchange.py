"""The limit on the reactive power that is exchanged at a slack, or over a set of branches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.errors import InputError
from rpd.flow.branch_flows import branch_powers
from rpd.flow.limits.kinds import IntactLimit, intact_ends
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
class ExchangeLimit(IntactLimit):
    """Of each of `Case.exchanges`."""

    names = ("min_exchange_mvar", "max_exchange_mvar")

    interfaces: tuple[Interface, ...]

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        ranges = np.array([(one.min_q_mvar, one.max_q_mvar) for one in case.exchanges])
        low, high = intact_ends(ranges / model.base_mva, post_outage)
        interfaces = tuple(_interface(model, one) for one in case.exchanges)
        places = tuple(("exchange", k, *at.buses) for k, at in enumerate(interfaces))
        return cls(model, low, high, places, interfaces)

    def values(self, flows: Flows) -> Floats:
        values = np.empty((len(flows.converged), len(self.interfaces)))
        for k, at in enumerate(self.interfaces):
            powers = branch_powers(self.model, flows, at.branches)
            leaving = powers.imag[:, np.arange(len(at.ends)), at.ends]
            values[:, k] = leaving.sum(axis=1) + flows.q[:, at.slacks].sum(axis=1)
        return values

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
