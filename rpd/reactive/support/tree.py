"""From the continuous optimum to sites and whole steps: a dive, then a branch and bound.

A dive fixes some choices and solves again, without ever going back. The program's optima are local,
so the bounds that prune the tree prove nothing.
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count, product

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Bools, Floats, Ints
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.local_search import improve
from rpd.reactive.nlp.model_search import search_on_model
from rpd.reactive.nlp.program import LocalOptimum
from rpd.reactive.support.program import SupportProgram
from rpd.reactive.support.sites import NO_BANK, Sites

_ON_STEP = 1e-3
_SHARE = 0.5
"""The share of the controls between steps, or of the surplus sites, that a dive fixes at once."""
_GAIN = 1e-3
"""The least relative gain that the tree is searched for."""
_SLIVER = 1e-4
"""The share of a plan's Mvar below which a bank may be a mere residue of the solver's barrier."""
_REPAIRS = 3
_SITES_TRIED = 4
"""The number of smallest sites that a dive fails to do without before it keeps the rest."""
_MARGINS_PU = (5e-4, 2e-3, 6e-3, 2e-2)
"""The margins by which further dives tighten the limits, as long as whole steps break one."""


@dataclass(frozen=True)
class Ranges:
    """A node of the tree, with an optimum that is its own if `solved`, or else its parent's."""

    low: Floats
    high: Floats
    built: Bools
    """The banks whose site is counted and paid, whatever their size."""
    point: LocalOptimum
    solved: bool = True
    branched: tuple[int, float] | None = None
    """The control that was pushed to a step, and by how many steps."""

    def with_range(
        self, controls: Ints | int, low: Floats | float, high: Floats | float
    ) -> "Ranges":
        lows, highs = self.low.copy(), self.high.copy()
        lows[controls], highs[controls] = low, high
        return replace(self, low=lows, high=highs, solved=False, branched=None)


class Tree:
    def __init__(
        self, program: SupportProgram, sites: Sites, root: Ranges, offer: Callable[[Floats], None]
    ) -> None:
        """`offer` gets each plan that is the best so far."""
        self._program, self._sites, self._root, self._offer = program, sites, root, offer
        self._banks, self._taps = sites.banks, np.flatnonzero(program.problem.integer)
        self._steps = program.problem.integer.astype(float)
        self._steps[self._banks] = sites.step
        self._gains = np.zeros((2, len(self._steps)))
        """Each control's pseudo-cost: its branchings' summed cost per step, and their number."""
        self._best: Ranges | None = None

    def search(self, effort: int) -> LocalOptimum | None:
        """The best plan of a dive, and of a search of about `effort` iterations."""
        tapped = self._dive()
        if not effort:
            if self._program.large:
                self._rescue()
            return self._best.point if self._best else None
        if tapped is not None and self._promises(self._root):
            self._program.narrow(tapped.low, tapped.high)
            scorer = Incumbent(self._program.problem)
            better = improve(self._program, tapped.point, scorer, effort // 5)
            if better is not tapped.point:
                steps = better.settings[self._taps]
                tapped = replace(tapped.with_range(self._taps, steps, steps), point=better)
                self._finish(tapped := replace(tapped, solved=True))
            self._explore(tapped, effort // 5)
        if self._best is not None and 2 * len(self._used(self._best)) < len(self._sites.buses):
            # With no other site to turn to, the tree is shallow.
            self._explore(self._only(self._root, self._used(self._best)), effort // 5)
        if self._explore(self._root, 3 * effort // 5):
            self._rescue()
            self._trim(effort // 5)
        return self._best.point if self._best else None

    def _rescue(self) -> None:
        """Dive from inside the limits, if whole steps have broken one.

        The least Mvar lie in a corner of the limits, where any rounding may do that.
        """
        for margin in _MARGINS_PU:
            if self._best is not None and not self._penalty(self._best):
                return
            self._dive_inside(margin)

    def _dive(self) -> Ranges | None:
        """Fix sites, taps and then sizes. Returns the node at which the taps were fixed."""
        sited = self._choose_sites(self._root)
        tapped = sited and self._round_taps(sited)
        self._finish(tapped)
        return tapped

    def _dive_inside(self, margin_pu: float) -> None:
        with self._program.tightened(margin_pu):
            if (root := self._solve(replace(self._root, solved=False))) is None:
                return
            inside = Tree(self._program, self._sites, root, lambda _: None)
            inside._dive()
        if inside._best is not None:
            point, stepped = inside._best.point, np.flatnonzero(self._steps)
            fixed = point.settings[stepped]
            node = replace(self._root.with_range(stepped, fixed, fixed), point=point)
            self._finish(self._solve(self._only(node, self._used(node))))

    def _trim(self, effort: int) -> None:
        """Take a step off one bank, or off a capacitor and a reactor, while the limits hold."""
        first, step = self._program.iterations, self._sites.step
        while step and self._best is not None and not self._penalty(best := self._best):
            used = self._used(best)
            reactor = used >= self._sites.first + len(self._sites.buses)
            for banks in (*used[:, None], *np.array([*product(used[reactor], used[~reactor])])):
                if self._program.iterations - first > effort:
                    return
                less = np.maximum(np.rint(best.point.settings[banks] / step) - 1, 0) * step
                node = self._solve(best.with_range(banks, less, less))
                if node is not None and self._cost(node) < self._cost(best):
                    self._finish(node)
                    break
            if self._best is best:
                return

    def _solve(self, node: Ranges) -> Ranges | None:
        if node.solved:
            return node
        point = self._program.within(node.low, node.high, node.point)
        return replace(node, point=point, solved=True) if point else None

    def _used(self, node: Ranges) -> Ints:
        """The banks that the node's optimum has, smallest first."""
        sizes = node.point.settings[self._banks]
        order = np.argsort(sizes, kind="stable")
        return self._banks[order[sizes[order] > NO_BANK]]

    def _only(self, node: Ranges, banks: Ints) -> Ranges:
        return node.with_range(np.setdiff1d(self._banks, banks), 0, 0)

    def _penalty(self, node: Ranges) -> float:
        """The penalty for a node's breach beyond that of the root, which no plan avoids."""
        return PRICE * max(node.point.breach - self._root.point.breach - 1e-8, 0)

    def _cost(self, node: Ranges) -> float:
        used = self._used(node)
        paid = node.point.settings[used].sum() + self._sites.site_cost * len(used)
        return float(paid + self._penalty(node))

    def _lower_bound(self, node: Ranges) -> float:
        """A lower bound on the cost of any plan within the node's ranges."""
        used, step = self._used(node), self._sites.step
        total = node.point.settings[used].sum()
        if step and not self._penalty(node):
            total = step * math.ceil(total / step - 10 * _ON_STEP)
        sites = max(int(node.built.sum()), min(len(used), 1))
        return float(total + self._sites.site_cost * sites + self._penalty(node))

    def _promises(self, node: Ranges) -> bool:
        if self._best is None:
            return True
        cost, step = self._cost(self._best), self._sites.step or math.inf
        return self._lower_bound(node) < cost - min(_GAIN * cost, step / 2)

    def _choose_sites(self, start: Ranges) -> Ranges | None:
        """Drop the smallest banks while there are too many, or while that saves cost."""
        most, node = self._sites.count or len(self._banks), start
        while (surplus := len(used := self._used(node)) - most) > 0:
            progress.report("Choosing sites")
            if (
                fewer := self._solve(self._only(node, used[math.ceil(_SHARE * surplus) :]))
            ) is None:
                return None
            node = fewer
        dropped, kept = max(len(used) // 3, 1), 0
        while self._sites.site_cost and kept < min(len(used) - 1, _SITES_TRIED):
            progress.report("Choosing sites")
            fewer = self._solve(self._only(node, np.delete(used, np.s_[kept : kept + dropped])))
            if fewer is not None and self._cost(fewer) < self._cost(node):
                node, used = fewer, self._used(fewer)
            elif dropped > 1:
                dropped //= 2
            else:
                kept += 1
        if len(used) < most and not self._sites.site_cost:
            return node
        return self._solve(self._only(node, used))

    def _off_step(self, node: Ranges, controls: Ints) -> tuple[Ints, Floats, Floats]:
        """The controls that are still free, their positions in steps, and distances to a step."""
        free = controls[(node.low < node.high)[controls] & (self._steps[controls] > 0)]
        position = node.point.settings[free] / self._steps[free]
        return free, position, np.abs(position - np.rint(position))

    def _round_taps(self, node: Ranges) -> Ranges | None:
        program = self._program
        if not (program.large and self._off_step(node, self._taps)[0].size):
            return self._round(node, self._taps)
        program.narrow(node.low, node.high)
        if (point := search_on_model(program, node.point)) is None:
            return None
        steps = point.settings[self._taps]
        return replace(node.with_range(self._taps, steps, steps), point=point, solved=True)

    def _round(self, node: Ranges, controls: Ints) -> Ranges | None:
        """Fix these controls in rounds, the nearest to a step first, so that others compensate."""
        while (found := self._off_step(node, controls))[0].size:
            free, position, distance = found
            progress.report("Fixing steps", len(controls) - len(free), len(controls))
            between = np.sort(distance[distance > _ON_STEP])
            reach = between[int(_SHARE * len(between))] if between.size else 0
            now = distance <= reach + _ON_STEP
            nearest, value = np.rint(position[now]), position[now]
            if controls is self._banks:
                second = np.ceil(value - _ON_STEP)
            else:
                second = nearest + np.sign(value - nearest) * (distance[now] == reach) * (reach > 0)
            trials = []
            for steps in (nearest, second) if (second != nearest).any() else (nearest,):
                fixed = steps * self._steps[free[now]] + 0.0
                if trial := self._solve(node.with_range(free[now], fixed, fixed)):
                    trials.append(trial)
                    if self._penalty(trial) <= self._penalty(node):
                        break
            if not trials:
                return None
            node = min(trials, key=self._cost)
        return node

    def _finish(self, node: Ranges | None) -> None:
        """Round the banks of a node whose taps are on steps, and keep the plan if it is best."""
        if node is not None and len(self._used(node)) > (self._sites.count or math.inf):
            node = self._choose_sites(node)
        for _ in range(_REPAIRS):
            node = node and self._solve(self._only(node, self._used(node)))
            node = node and self._round(self._without_slivers(node), self._banks)
            if node and len(self._used(node)) < np.count_nonzero(node.high[self._banks]):
                node = self._solve(self._only(node, self._used(node)))
            if node is None:
                return
            if self._best is None or self._cost(node) < self._cost(self._best):
                self._best = node
                self._offer(node.point.settings)
            if not self._penalty(self._best) or self._sites.count:
                return
            # What the steps have broken may be mended by larger banks, or by further ones.
            banks = self._banks
            node = self._solve(node.with_range(banks, node.low[banks], self._root.high[banks]))
            if node is not None and self._penalty(node):
                return

    def _without_slivers(self, node: Ranges) -> Ranges:
        """The node without its tiny banks, if sizes are free and the others can replace them."""
        used = self._used(node)
        sizes = node.point.settings[used]
        if self._sites.step or (kept := sizes > _SLIVER * sizes.sum()).all():
            return node
        fewer = self._solve(self._only(node, used[kept]))
        return fewer if fewer and self._cost(fewer) < self._cost(node) * (1 + _SLIVER) else node

    def _explore(self, start: Ranges, effort: int) -> bool:
        """Search depth first from the node with the lowest bound, and say whether any is left."""
        first, order = self._program.iterations, count()
        waiting = [(0.0, next(order), start)]
        while waiting and (spent := self._program.iterations - first) < effort:
            progress.report("Improving the plan", spent, effort)
            node: Ranges | None = heapq.heappop(waiting)[2]
            while node is not None and self._promises(node):
                before, node = self._cost(node), self._solve(node)
                if node is None:
                    break
                if node.branched:
                    control, distance = node.branched
                    gain = np.clip(self._cost(node) - before, 0, self._cost(start) + 1e-3)
                    self._gains[:, control] += gain / distance, 1
                if not self._promises(node) or self._program.iterations - first > 1.2 * effort:
                    break
                if not (children := self._branch(node)):
                    self._finish(self._round_taps(node))
                    break
                node, other = children
                bound = self._lower_bound(other) + 1e-3 * self._cost(other)
                heapq.heappush(waiting, (bound, next(order), other))
        return bool(waiting)

    def _branch(self, node: Ranges) -> tuple[Ranges, Ranges] | None:
        """Two parts of the node without its optimum, the likelier first; None if that is a plan."""
        used, most = self._used(node), self._sites.count or math.inf
        unpaid = used[~node.built[used]]
        if unpaid.size and (self._sites.site_cost or node.built.sum() + len(unpaid) > most):
            built = node.built.copy()
            built[unpaid[-1]] = True
            with_it = replace(node, built=built, branched=None)
            if built.sum() >= most:
                with_it = self._only(with_it, np.flatnonzero(built))
            return with_it, node.with_range(int(unpaid[-1]), 0, 0)

        free, position, distance = self._off_step(node, np.arange(len(self._steps)))
        # Even a sliver of a bank may be needed, and then takes a whole step.
        between = (distance > _ON_STEP) | (np.isin(free, used) & (position < _ON_STEP))
        if not between.any():
            return None
        gains, tries = self._gains[:, free]
        expected = np.where(tries > 0, gains / np.maximum(tries, 1), 1e6) + 1e-9
        k = int(np.argmax(expected * distance * between))
        control, value, step = int(free[k]), position[k], self._steps[free[k]]
        down = node.with_range(control, node.low[control], math.floor(value) * step)
        up = node.with_range(
            control, min(math.ceil(value) * step, node.high[control]), node.high[control]
        )
        down = replace(down, branched=(control, value % 1))
        up = replace(up, branched=(control, 1 - value % 1))
        if control >= self._sites.first:
            built = node.built.copy()
            built[control] = True
            up = replace(up, built=built)
            if built.sum() >= most:
                up = self._only(up, np.flatnonzero(built))
        return (down, up) if value % 1 < 0.5 else (up, down)
