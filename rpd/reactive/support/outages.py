"""The outages that a plan must survive, as cuts. Some have no power flow until there is support."""

from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.dispatch.secure import Security
from rpd.reactive.nlp.cuts import OUTAGE_PRICE, Cuts, outage_cuts, still_near
from rpd.reactive.nlp.program import LARGE_NODES
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.support.collapsed import edge_of_collapse
from rpd.reactive.support.sites import Sites

_BACK_OFF_PU = {False: 1e-5, True: 2e-4}
"""How far inside its limit a cut aims, in a small and in a large network. More ends sooner."""
_NEGLIGIBLE = {False: 1e-4, True: 3e-3}
"""The share of a cut's largest slope below which a slope is dropped."""
_ALIKE = 0.3
"""A breach of at least this share of the worst is given up with it."""


class OutageCuts:
    def __init__(self, problem: DispatchProblem, sites: Sites, clock: Clock) -> None:
        self._sites, self._clock, self._limits = sites, clock, problem.outage_limits
        self._large = problem.model.size > LARGE_NODES
        self._security = security = Security(problem, clock)
        # Only a voltage is kept from getting worse. Holding an overload would cost Mvar in vain.
        voltages = np.isin(self._limits.names, self._limits.voltage.names)
        security.at_present = sparse.csr_array(security.at_present * voltages)
        self.watched = np.zeros(len(problem.outages), bool)
        """The outages that have broken a limit, or had no solution, at any settings tried."""
        self.unsolvable = np.zeros(len(problem.outages), bool)
        self._tangents: Cuts | None = None
        self._noses: list[Cuts] = []
        self._screened: tuple[bytes, sparse.csr_array, Bools] | None = None

    @property
    def problem(self) -> DispatchProblem:
        """With all outages, and room for the limits that are given up."""
        return self._security.problem()

    @property
    def given_up(self) -> Bools:
        """The outages after which some limit is."""
        return self.unsolvable | ((self._security.room > 0).sum(axis=1) > 0)

    def _screen(self, settings: Floats) -> tuple[sparse.csr_array, Bools]:
        if self._screened is None or self._screened[0] != settings.tobytes():
            self._screened = settings.tobytes(), *self._security.broken(settings)[:2]
        _, broken, diverged = self._screened
        return sparse.csr_array(broken * ~self.unsolvable[:, None]), diverged & ~self.unsolvable

    def violation(self, settings: Floats) -> float:
        broken, diverged = self._screen(settings)
        return float(broken.sum() + diverged.sum())

    def at(self, settings: Floats, damping: float) -> Cuts | None:
        """The cuts at these settings, with the earlier ones that are still near."""
        broken, diverged = self._screen(settings)
        self.watched |= diverged | (broken.sum(axis=1) > 0)
        parts = [self._cuts(np.flatnonzero(self.watched & ~diverged & ~self.unsolvable), settings)]
        parts += [self._rescued(k, settings) for k in np.flatnonzero(diverged).tolist()]
        if self._tangents is not None and len(self._tangents.most):
            parts.append(still_near(self._tangents, self.problem, settings))
        if not (found := [part for part in parts if part is not None]):
            return None
        self._tangents = reduce(Cuts.joined, found)
        cuts = reduce(Cuts.joined, self._noses, self._tangents)
        cuts = cuts.only(np.flatnonzero(~self.unsolvable[cuts.outage]))
        return replace(cuts, most=cuts.most - _BACK_OFF_PU[self._large], damping=damping)

    def unmet(self, cuts: Cuts, settings: Floats) -> Cuts:
        beyond = cuts.slopes @ settings - cuts.most - _BACK_OFF_PU[self._large]
        return cuts.only(np.flatnonzero(beyond > 1e-6))

    def give_up(self, unmet: Cuts, utmost: Floats) -> bool:
        """Of these cuts, the limits that the `utmost` effort breaks. Says whether there are any."""
        broken, diverged = self._screen(utmost)
        if (lost := np.intersect1d(np.flatnonzero(diverged), unmet.outage)).size:
            self.unsolvable[lost] = True
        else:
            worst = broken.max(axis=0).toarray().ravel()
            worst[np.setdiff1d(np.arange(len(worst)), unmet.column)] = 0
            if not worst.any():
                return False
            columns = main_breaches(self._limits.names, worst, self._limits.rating.names)
            broken = sparse.csr_array(broken * columns)
            broken.data[broken.data < _ALIKE * worst[broken.indices]] = 0
            self._security.give_up(broken)
        self._tangents = self._screened = None
        return True

    def _cuts(self, outages: Ints, settings: Floats) -> Cuts | None:
        if not outages.size:
            return None
        problem = self.problem.with_outages(outages)
        high = problem.high.copy()
        high[self._sites.banks] = 1  # a usual size, by which slopes are weighed
        problem, negligible = replace(problem, high=high), _NEGLIGIBLE[self._large]
        cuts = outage_cuts(problem, settings, self._clock, negligible)
        return replace(cuts, outage=outages[cuts.outage])

    def _rescued(self, outage: int, settings: Floats) -> Cuts | None:
        """For an outage without a solution: cuts where more support has just given it one."""
        self._clock.check()
        if (edge := edge_of_collapse(self.problem, self._sites, outage, settings)) is None:
            self.unsolvable[outage] = True
            return None
        count = len(edge.most)
        price, outages = np.full(count, OUTAGE_PRICE), np.full(count, outage)
        slopes, no_column = sparse.csr_array(edge.slopes), np.full(count, -1)
        self._noses.append(Cuts(slopes, edge.most, price, outages, no_column))
        return self._cuts(np.array([outage]), edge.settings)


def main_breaches(names: np.ndarray, excess: Floats, overloads: tuple[str, ...]) -> Bools:
    """Those to give up first, as chasing them may be what breaks the rest."""
    if (overloaded := np.isin(names, overloads) & (excess > 0)).any():
        return overloaded
    return (excess > 0) & (excess >= _ALIKE * excess.max())
