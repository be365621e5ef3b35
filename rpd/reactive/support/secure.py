"""The search with outages: linearise them, plan, and repeat until their true limits hold."""

import math
from dataclasses import replace

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats
from rpd.flow.limits import TOLERANCE_PU
from rpd.reactive.nlp.program import LocalOptimum
from rpd.reactive.support.outages import NEARLY_PU, OutageCuts
from rpd.reactive.support.program import SupportProgram
from rpd.reactive.support.search import SETTLING_ROUNDS, SupportSearch

_RELAXED_ROUNDS = {False: 12, True: 5}
"""Of linearising the outages at the relaxation's optimum, in a small and in a large network."""
_PLANNED_ROUNDS = 3
"""Of linearising at a plan and planning anew: first by dives, and then by the tree."""
_PATIENT_ROUNDS = 16
"""The same with few nodes. Near a collapse, each may rule out no more than its own plan."""
_MOST_SETTLING_ROUNDS = 2 * SETTLING_ROUNDS
"""Beyond the usual ones, settling goes on only while each round halves the breaches."""
_SAME_COST = 2e-3
_MOST_OUTAGE_CONCESSIONS = 25
_NEAR_MISS_PU = 0.05
"""With few nodes, cuts that are missed by less are taken again from nearer before they count."""
_FEW_NODES = 20
"""Up to here, the tree gets more rounds, and goes on while a cheaper plan seems possible."""
_DAMPING = 0.01
"""On the squared moves away from where the cuts were taken. Settling raises it tenfold a round."""


class SecureSearch(SupportSearch):
    def _finish(self, program: SupportProgram, relaxed: LocalOptimum) -> None:
        self._plan(program, relaxed, 0)
        progress.report("Screening")
        every = replace(self.problem, outages=tuple(self._outages))
        self.cuts = cuts = OutageCuts(every, self._sites, self._clock)
        self._rescore()
        if self._rank == (0, 0):
            return
        # Sites and steps are not worth choosing until the cuts are nearly right.
        for done in range(rounds := _RELAXED_ROUNDS[self._large]):
            progress.report("Securing", done, rounds)
            if cuts.violation(self._at) < NEARLY_PU or not (found := self._relax_again()):
                break
            self._at = found[0].on_steps(found[1])
        self._plan_in_rounds(0, patient=False)
        if self._effort and not self._is_done:
            few = self.problem.model.size <= _FEW_NODES
            self._plan_in_rounds(self._effort // 2, patient=few)

    @property
    def _is_done(self) -> bool:
        return self._rank == (0, 0) or (self._large and self.meets_all)

    def _plan_in_rounds(self, effort: int, *, patient: bool) -> None:
        assert self.cuts is not None
        seen: list[Floats] = []
        for _ in range(_PATIENT_ROUNDS if patient else _PLANNED_ROUNDS):
            before, point = self._rank, self._replan(effort)
            if point is None or any(np.array_equal(self._at, plan) for plan in seen):
                return
            seen.append(self._at)
            self.cuts.plans.append(self._at)
            # Cuts mostly let more pass than the true limits, so no plan costs less than theirs.
            hoped = 0.0, self._sites.cost(self._at) * (1 + _SAME_COST)
            if self._rank > hoped:
                self._settle(point)
            if self._is_done:
                return
            gained = self._rank < before
            if patient and gained and self.meets_all:
                continue  # cuts from afar may have hidden a cheaper plan beside this one
            stalled = not gained and (point.breach > 0 or (self.meets_all and not patient))
            if self._rank <= hoped or stalled:
                return

    def _relax_again(self, *, to_plan: bool = False) -> tuple[SupportProgram, LocalOptimum] | None:
        """Form the program anew at the last settings. Cuts that it cannot meet are given up.

        A cut mostly overstates what banks can do, so its true limit is out of reach too.
        """
        assert self.cuts is not None
        self._aim_higher()
        may_look_closer = few = self.problem.model.size <= _FEW_NODES
        for _ in range(_MOST_OUTAGE_CONCESSIONS):
            cuts = self.cuts.at(self._at, _DAMPING)
            priced = self.cuts.thrifty(cuts) if cuts and not few else cuts
            if (relaxed := self._relax(program := self._program(priced))) is None:
                return None
            self.relaxed = relaxed
            if may_look_closer and cuts and NEARLY_PU / 10 < relaxed.breach < _NEAR_MISS_PU:
                self._at, may_look_closer = program.on_steps(relaxed), False
                continue
            if not (cuts and self.cuts.give_up(cuts, self._at, relaxed.settings)):
                if to_plan and cuts and priced and (priced.price < cuts.price).any():
                    relaxed = self._relax(program := self._program(cuts))
                return (program, relaxed) if relaxed else None
            self._rescore()
        return None

    def _replan(self, effort: int) -> LocalOptimum | None:
        found = self._relax_again(to_plan=True)
        return self._plan(*found, effort) if found else None

    def _settle(self, point: LocalOptimum) -> None:
        """Keep the plan's taps and sites, and move the rest ever less until the limits hold."""
        assert self.cuts is not None
        problem, sites = self.problem, self._sites
        left = math.inf
        for done in range(_MOST_SETTLING_ROUNDS):
            low, high = (
                np.where(problem.integer, self._at, e) for e in (problem.low, problem.high)
            )
            if sites.step:
                low[sites.banks] = self._at[sites.banks]
            self._aim_higher()
            damping = _DAMPING * 10.0 ** min(done + 1, SETTLING_ROUNDS)
            program = self._program(self.cuts.at(self._at, damping))
            built, same_sites = self._at[sites.banks] > 0, high.copy()
            same_sites[sites.banks] *= built
            for most in (
                (same_sites, high) if built.sum() < (sites.count or math.inf) else (same_sites,)
            ):
                relaxed = program.within(low, most)
                if relaxed is not None and relaxed.breach <= point.breach + TOLERANCE_PU:
                    break
            else:
                return
            before = self._at
            if self._plan(program, relaxed, 0, (low, most)) is None:
                return
            last, left = left, self.cuts.violation(self._at)
            if left == 0 or np.array_equal(self._at, before):
                return
            if done + 1 >= SETTLING_ROUNDS and left > last / 2:
                return
