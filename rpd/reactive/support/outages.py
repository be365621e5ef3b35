"""The outages that a plan must survive, as cuts. Some have no power flow until there is support."""

from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.core.clock import Clock
from rpd.flow.model import PQ, PV, Flows
from rpd.flow.points import Points, Units
from rpd.flow.slopes import limit_slopes
from rpd.reactive.dispatch.secure import Security
from rpd.reactive.nlp.cuts import OUTAGE_PRICE, Cuts, outage_cuts, still_near
from rpd.reactive.nlp.program import LARGE_NODES
from rpd.reactive.problem import DispatchProblem, held_voltages
from rpd.reactive.support.sites import Sites

_BACK_OFF_PU = {False: 1e-5, True: 2e-4}
"""How far inside its limit a cut aims, in a small and in a large network. More ends sooner."""
_NEGLIGIBLE = {False: 1e-4, True: 3e-3}
"""The share of a cut's largest slope below which a slope is dropped."""
_TRIALS, _REFINEMENTS = 9, 2
"""Of the search along a line for the least support with which an outage has a power flow."""
_ABOVE_NOSE_PU = 0.01
"""How far the voltage that collapses is kept above the last one that was solved."""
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
        if (supported := self._supported(outage, settings)) is None:
            self.unsolvable[outage] = True
            return None
        (solved, flows), failed = supported, settings
        top = flows.bus_vm(self.problem.model)[0]
        for _ in range(_REFINEMENTS):
            for trial in np.linspace(solved, failed, _TRIALS)[1:]:
                self._clock.check()
                trial = np.where(self.problem.integer, settings, trial)
                if not (ahead := self._solve(outage, trial, flows.voltage[0])).converged[0]:
                    failed = trial
                    break
                solved, flows = trial, ahead
        # The limits may all hold up to the collapse, so the voltage that falls most gets a cut too.
        column = np.array([np.nanargmax(top - flows.bus_vm(self.problem.model)[0])])
        slopes = limit_slopes(self._limits, self.problem.fast.effects, flows, solved, column)
        most, price = slopes @ solved - _ABOVE_NOSE_PU, np.array([OUTAGE_PRICE])
        self._noses.append(Cuts(sparse.csr_array(slopes), most, price, np.array([outage]), column))
        return self._cuts(np.array([outage]), solved)

    def _solve(self, outage: int, settings: Floats, start: Complexes) -> Flows:
        problem = self.problem
        points = Points(settings=settings[None], outages=[problem.outages[outage]], start=start)
        return problem.fast.solve(points, q_limits=problem.q_limits)

    def _supported(self, outage: int, settings: Floats) -> tuple[Floats, Flows] | None:
        """The same settings, with banks that hold every candidate's voltage after the outage."""
        problem, sites, model = self.problem, self._sites, self.problem.model
        nodes = model.nodes_of(sites.buses)
        floating = (model.base.kind[0] == PQ) & np.isnan(held_voltages(model, model.base))
        points = replace(problem.before_outages(settings), outages=[problem.outages[outage]])
        intact = problem.fast.solve(problem.points(settings[None]), retry=True).vm[0]
        held = np.where(floating[nodes], nodes, -1)[None]
        highest = problem.limits.voltage.by_node()[1]
        for vm, q_limits in product((intact, highest), sorted({False, problem.q_limits})):
            units = Units(held, np.zeros(held.shape, complex), vm[None, nodes])
            flows = problem.fast.solve(replace(points, units=units), q_limits=q_limits, retry=True)
            if not flows.converged[0]:
                continue
            # Beside a generator, a bank takes over what that could not supply.
            beyond = flows.q - flows.q.clip(*flows.batch.q_limits_at(flows.vm))
            beyond = np.where((flows.batch.kind == PV) & problem.q_limits, beyond, 0)
            added = (np.where(floating, flows.q, beyond) / flows.vm**2)[0, nodes] * model.base_mva
            mvar, supported = sites.mvar(settings) + np.nan_to_num(added), settings.copy()
            supported[sites.banks] = np.append(mvar, -mvar).clip(0) / sites.unit_mvar
            if (flows := self._solve(outage, supported, flows.voltage[0])).converged[0]:
                return supported, flows
        return None


def main_breaches(names: np.ndarray, excess: Floats, overloads: tuple[str, ...]) -> Bools:
    """Those to give up first, as chasing them may be what breaks the rest."""
    if (overloaded := np.isin(names, overloads) & (excess > 0)).any():
        return overloaded
    return (excess > 0) & (excess >= _ALIKE * excess.max())
