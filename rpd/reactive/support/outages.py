"""The outages that a plan must survive, as cuts. Some have no power flow until there is support."""

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from rpd.core.arrays import Bools, Floats, Ints
from rpd.core.clock import Clock
from rpd.flow.branch_flows import branch_powers
from rpd.flow.limits import TOLERANCE_PU
from rpd.flow.model import Flows
from rpd.reactive.nlp.cuts import OUTAGE_PRICE, Cuts, outage_cuts, still_near
from rpd.reactive.nlp.program import LARGE_NODES
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.support.collapsed import edge_of_collapse
from rpd.reactive.support.sites import Sites

_BACK_OFF_PU = {False: 1e-5, True: 2e-4}
"""How far inside its limit a cut aims, in a small and in a large network. More ends sooner."""
_NEGLIGIBLE = {False: 1e-3, True: 3e-2}
"""The share of a cut's largest slope below which a slope is dropped."""
_MOST_CUTS = 300
"""New ones in a round, in a large network. Each is dense, and slows every iteration."""
MVAR_PER_MVA = 10
"""The most that is spent on an overload after an outage, at the margin, for each MVA of relief."""
_ACTIVE_SHIFT = 1.05
"""More than reactive controls are taken to change the active power in a loaded branch."""
_BINDING_PU, _OPPOSED = 1e-3, 0.2
"""A cut this near, whose slopes have a cosine below minus this with another's, works against it."""
_ALIKE = 0.3
"""A breach of at least this share of the worst is given up with it."""
NEARLY_PU = 2e-3
"""Settings whose breaches after outages sum to less are nearly secure."""
_FALSE_PU = 0.02
"""A cut that such settings miss by more is false, as one from beyond the nose of a voltage is."""


class OutageCuts:
    def __init__(self, problem: DispatchProblem, sites: Sites, clock: Clock) -> None:
        self._sites, self._clock, self._limits = sites, clock, problem.outage_limits
        self._large = problem.model.size > LARGE_NODES
        none = sparse.csr_array((len(problem.outages), len(self._limits.names)))
        self.problem = replace(problem, outage_room=none)
        """With all outages, and room for the limits that are given up."""
        self.watched = np.zeros(len(problem.outages), bool)
        """The outages that have broken a limit, or had no solution, at any settings tried."""
        self.dropped = np.zeros(len(problem.outages), bool)
        self._needs: Floats | None = None
        """Each outage's breaches at the first settings, which know nothing of outages."""
        self._tangents: Cuts | None = None
        self._utmost: list[Floats] = []
        """The last relaxed optimum. The cuts that hold it are kept, or it would fall back."""
        self.plans: list[Floats] = []
        """The same goes for these."""
        self._noses: list[Cuts] = []
        self._nearly_secure: Floats | None = None
        self._screened: dict[bytes, tuple[sparse.csr_array, Bools]] = {}

    @property
    def _room(self) -> sparse.csr_array:
        assert self.problem.outage_room is not None
        return self.problem.outage_room

    @property
    def given_up(self) -> Bools:
        """The outages after which some limit is."""
        return self.dropped | ((self._room > 0).sum(axis=1) > 0)

    def _screen(self, settings: Floats) -> tuple[sparse.csr_array, Bools]:
        """The excess by outage and limit, and the outages without a solution, if not given up."""
        if (key := settings.tobytes()) not in self._screened:
            kept = np.flatnonzero(~self.dropped)
            places = sparse.eye_array(len(self.dropped), format="csr")[:, kept]
            parts, solved = [self._room[:0]], np.ones(len(self.dropped), bool)
            screening = self.problem.with_outages(kept).outage_excess(settings, retry=True)
            for first, flows, excess in screening:
                self._clock.check()
                parts.append(sparse.csr_array(np.where(excess > TOLERANCE_PU / 10, excess, 0)))
                solved[rows := kept[first : first + len(excess)]] = flows.converged
                self._free_active_overloads(rows, flows, excess)
            self._screened[key] = places @ sparse.vstack(parts, format="csr"), ~solved
        broken, diverged = self._screened[key]
        enforced = (broken - broken * (self._room > 0)) * ~self.dropped[:, None]
        return sparse.csr_array(enforced), diverged & ~self.dropped

    def _free_active_overloads(self, outages: Ints, flows: Flows, excess: Floats) -> None:
        """Give up the ratings that active power alone exceeds. A cut would promise to cure them."""
        model, limits = self.problem.model, self._limits
        ratings = np.flatnonzero(np.isin(limits.names, limits.rating.names))
        overloaded = np.pad(excess[:, ratings] > 0, ((0, 0), (0, 1)))[:, model.branch_rated]
        overloaded[list(flows.splits)] = False
        if not (branches := np.flatnonzero(overloaded.any(axis=0))).size:
            return
        highest = limits.voltage.by_node()[1][model.ends[branches]]
        per_power = model.per_rating[branches] / np.where(
            model.apparent[branches, None], 1, highest
        )
        loading = (np.abs(branch_powers(model, flows, branches).real) * per_power).max(axis=2)
        beyond = loading > _ACTIVE_SHIFT * limits.rating.by_branch()[branches]
        point, branch = np.nonzero(beyond & overloaded[:, branches])
        self._free(outages[point], ratings[model.branch_rated[branches[branch]]])

    def _free(self, outages: Ints, columns: Ints) -> None:
        room = sparse.csr_array(
            (np.full(len(outages), np.inf), (outages, columns)), self._room.shape
        )
        self.problem = replace(self.problem, outage_room=self._room + room)

    def violation(self, settings: Floats) -> float:
        broken, diverged = self._screen(settings)
        if (violation := float(broken.sum() + diverged.sum())) < NEARLY_PU:
            self._nearly_secure = settings
        return violation

    def at(self, settings: Floats, damping: float) -> Cuts | None:
        """The cuts at these settings, with the earlier ones that are still near."""
        broken, diverged = self._screen(settings)
        if self._needs is None:
            self._needs = np.where(diverged, np.inf, broken.sum(axis=1))
        self.watched |= diverged | (broken.sum(axis=1) > 0)
        parts = [self._cuts(np.flatnonzero(self.watched & ~diverged & ~self.dropped), settings)]
        parts += [self._rescued(k, settings) for k in np.flatnonzero(diverged).tolist()]
        if self._tangents is not None and len(self._tangents.most):
            parts.append(
                still_near(self._tangents, self.problem, settings, [*self._utmost, *self.plans])
            )
        if not (found := [part for part in parts if part is not None]):
            return None
        fresh = reduce(Cuts.joined, found)
        keys = np.column_stack([fresh.outage, fresh.column, fresh.most.round(9)])
        fresh = fresh.only(np.sort(np.unique(keys, axis=0, return_index=True)[1]))
        self._tangents = fresh.only(np.flatnonzero(~self._given_room(fresh) & ~self._false(fresh)))
        cuts = reduce(Cuts.joined, self._noses, self._tangents)
        cuts = cuts.only(np.flatnonzero(~self.dropped[cuts.outage]))
        return replace(cuts, most=cuts.most - _BACK_OFF_PU[self._large], damping=damping)

    def _false(self, cuts: Cuts) -> Bools:
        if self._nearly_secure is None:
            return np.zeros(len(cuts.most), bool)
        voltages = np.isin(self._limits.names[cuts.column], self._limits.voltage.names)
        return voltages & (cuts.slopes @ self._nearly_secure - cuts.most > _FALSE_PU)

    def _given_room(self, cuts: Cuts) -> Bools:
        room, width = (self._room > 0).tocoo(), self._room.shape[1]
        places = room.row.astype(np.int64) * width + room.col
        return np.isin(cuts.outage * width + cuts.column, places)

    def suspects(self, plan: Floats, changed: Floats, most: int) -> Ints:
        """Of the outages that `plan` secures, up to `most` that `changed` is likeliest to break."""
        broken, diverged = self._screen(plan)
        secured = np.flatnonzero(
            self.watched & ~(self.dropped | diverged | (broken.sum(axis=1) > 0))
        )
        if len(secured) <= most:
            return secured
        excess = np.full(len(self.dropped), -np.inf)
        for cuts in filter(None, (self._tangents, *self._noses)):
            np.maximum.at(excess, cuts.outage, cuts.slopes @ changed - cuts.most)
        return np.sort(secured[np.argsort(-excess[secured], kind="stable")[:most]])

    def thrifty(self, cuts: Cuts) -> Cuts:
        """With a price on overloads at which they are left, rather than chased by huge banks."""
        model, limits = self.problem.model, self._limits
        most_per_rating = np.zeros(len(model.rated) + 1)
        np.maximum.at(most_per_rating, model.branch_rated, model.per_rating.max(axis=1))
        price = np.full(len(limits.names) + 1, OUTAGE_PRICE)
        price[np.flatnonzero(np.isin(limits.names, limits.rating.names))] = (
            MVAR_PER_MVA * model.base_mva / self._sites.unit_mvar / most_per_rating[:-1]
        )
        return replace(cuts, price=np.minimum(price[cuts.column], OUTAGE_PRICE))

    def give_up(self, cuts: Cuts, settings: Floats, utmost: Floats) -> bool:
        """The worst of the cuts at `settings` that the `utmost` effort cannot meet, if any.

        An overload or a reactive limit goes alone. An outage whose voltages cannot be kept goes
        as a whole, since half of its cure would be Mvar spent in vain.
        """
        self._utmost = [utmost]
        most = cuts.most + _BACK_OFF_PU[self._large]
        left = cuts.slopes @ utmost - most
        if not (unmet := left > TOLERANCE_PU).any():
            return False
        limits = self._limits
        names = np.where(cuts.column >= 0, limits.names[cuts.column], "")
        for kind in (limits.rating, limits.reactive):
            if (own := unmet & np.isin(names, kind.names)).any():
                if kind is limits.reactive:
                    own &= left >= _ALIKE * left[own].max()
                self._widen(cuts.only(np.flatnonzero(own)), settings, utmost)
                break
        else:
            worst = np.zeros(len(self.dropped))
            np.maximum.at(worst, cuts.outage[unmet], left[unmet])
            count = math.ceil(np.count_nonzero(worst) / 3)
            for outage in np.argsort(-worst, kind="stable")[:count]:
                cut = int(np.argmax(np.where(cuts.outage == outage, left, -np.inf)))
                self.dropped[self._culprit(cuts, cut, left > -_BINDING_PU)] = True
        return True

    def _culprit(self, cuts: Cuts, unmet: int, binding: Bools) -> int:
        """The outage of an unmet cut, or a worse one whose banks are what breaks that cut."""
        slopes = cuts.slopes[:, self._sites.banks]
        length = np.sqrt(slopes.power(2).sum(axis=1))
        along = slopes @ slopes[[unmet]].toarray()[0]
        opposed = binding & (along < -_OPPOSED * length * length[unmet])
        rivals = np.append(cuts.outage[unmet], cuts.outage[opposed])
        assert self._needs is not None
        return int(rivals[self._needs[rivals].argmax()])

    def _widen(self, unmet: Cuts, settings: Floats, utmost: Floats) -> None:
        """Free these limits, also after other outages that need more relief than there is."""
        relief = np.full(len(self._limits.names), np.inf)
        np.minimum.at(relief, unmet.column, np.maximum(unmet.slopes @ (settings - utmost), 0))
        broken = self._screen(settings)[0].tocoo()
        more = broken.data > relief[broken.col]
        self._free(unmet.outage, unmet.column)
        self._free(broken.row[more], broken.col[more])

    def _cuts(self, outages: Ints, settings: Floats) -> Cuts | None:
        if not outages.size:
            return None
        problem = self.problem.with_outages(outages)
        high = problem.high.copy()
        high[self._sites.banks] = 1  # a usual size, by which slopes are weighed
        problem, negligible = replace(problem, high=high), _NEGLIGIBLE[self._large]
        cuts = outage_cuts(problem, settings, self._clock, negligible)
        if self._large:
            excess = cuts.slopes @ settings - cuts.most
            worst = np.argsort(-excess, kind="stable")[:_MOST_CUTS]
            cuts = cuts.only(worst[excess[worst] > -_BINDING_PU])
        return replace(cuts, outage=outages[cuts.outage])

    def _rescued(self, outage: int, settings: Floats) -> Cuts | None:
        """For an outage without a solution: cuts where more support has just given it one."""
        self._clock.check()
        if (edge := edge_of_collapse(self.problem, self._sites, outage, settings)) is None:
            self.dropped[outage] = True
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
