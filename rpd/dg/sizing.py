"""The best sizes for units whose buses are given."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from rpd.core.arrays import Floats, Ints
from rpd.core.host import ignoring_warnings
from rpd.dg.scoring import PENALTY, Placement, Scorer

_MARGIN_PU = 1e-7  # aims just inside each limit, which the solver meets only to rounding
_WATCHED = 30  # limits added in each round; more need fewer rounds of larger programs
_DIFFERENCE = 1e-3  # less magnifies the power flow's tolerance; more, the curvature
_UNSOLVED = 1e3  # the objective without a solution: far above any other, but finite for SLSQP


def size_units(scorer: Scorer, sites: Ints, start: Floats) -> tuple[Placement, int]:
    """The locally best sizes near `start`, and the number of power flows that it took."""
    program = _SizingProgram(scorer, sites, start)
    placement = program.solve()
    if not scorer.sizes.step:
        return placement, program.flows
    whole, flows = _whole_steps(scorer, sites, placement.x)
    return replace(whole, limited=placement.limited), program.flows + flows


class _SizingProgram:
    """Sequential quadratic programming, with derivatives from one batch of power flows.

    The variables are the scaled sizes, then the share of the existing violations that is left.
    That share is penalised, so that the program has a solution even where they cannot be cured.
    """

    def __init__(self, scorer: Scorer, sites: Ints, start: Floats) -> None:
        self.scorer, self.sites, self.shape = scorer, sites, start.shape
        sizes = scorer.sizes
        self.scale = max(float(np.abs(start).max()), 0.02 * min(sizes.reach, sizes.high.max()))
        self.flows = 0
        self.best = Placement(sites, sizes.repair(start, whole=False), np.inf, np.inf)
        self._values: dict[bytes, tuple[Floats, Floats]] = {}
        self._slopes: dict[bytes, tuple[Floats, Floats]] = {}

    def solve(self) -> Placement:
        y = self.best.x.ravel() / self.scale
        for _ in range(8):
            if np.isfinite(self.values(y)[0][0]):
                break
            y = y / 2
        else:
            return self.best
        watched = np.empty(0, np.int64)
        for _ in range(5):
            over = self.values(y)[1]
            if watched.size and not (np.delete(over, watched) > 0).any():
                break
            fresh = np.setdiff1d(np.flatnonzero(np.isfinite(over)), watched)
            watched = np.append(watched, fresh[np.argsort(-over[fresh])[:_WATCHED]])
            y = self._minimise(y, watched)
        y = self.best.x.ravel() / self.scale
        moves = np.abs(self.slopes(y)[1]).max(axis=1) > 1e-6
        return replace(self.best, limited=bool((moves & (self.values(y)[1] > -1e-5)).any()))

    def _minimise(self, y: Floats, watched: Ints) -> Floats:
        sizes, count = self.scorer.sizes, len(self.sites)
        a, b = sizes.inequalities(count)
        to_cure = self.scorer.to_cure[watched]

        def objective(z: Floats) -> float:
            return np.nan_to_num(self.values(z[:-1])[0][0], nan=_UNSOLVED) + PENALTY * z[-1]

        def headroom(z: Floats) -> Floats:
            over = np.nan_to_num(self.values(z[:-1])[1][watched], nan=1.0)
            return np.append(to_cure * z[-1] - over - _MARGIN_PU, b / self.scale - a @ z[:-1])

        def headroom_slopes(z: Floats) -> Floats:
            by_size = np.vstack([self.slopes(z[:-1])[1][watched], a])
            return np.column_stack([-by_size, np.append(to_cure, 0 * b)])

        old = to_cure > 0
        left = np.nanmax(self.values(y)[1][watched][old] / to_cure[old], initial=0)
        low, high = (np.tile(bound, count) / self.scale for bound in (sizes.low, sizes.high))
        fast = self.scorer.timeline.is_fast
        with ignoring_warnings():  # about steps that it clips to the bounds
            found = minimize(
                objective,
                np.append(y, left),
                jac=lambda z: np.append(self.slopes(z[:-1])[0], PENALTY),
                method="SLSQP",
                bounds=[*zip(low, high, strict=True), (0, np.inf if old.any() else 0)],
                constraints={"type": "ineq", "fun": headroom, "jac": headroom_slopes},
                options={"ftol": 1e-9 if fast else 1e-7, "maxiter": 20 + 3 * y.size},
            )
        return found.x[:-1]

    def values(self, y: Floats) -> tuple[Floats, Floats]:
        """The objective and the excesses. The best allowed point seen is kept."""
        if (key := y.tobytes()) not in self._values:
            x = y.reshape(self.shape) * self.scale
            allowed = self.scorer.sizes.repair(x, whole=False)
            inside = np.abs(allowed - x).max() < 1e-7 * self.scale
            value, over = self.scorer.measure(self.sites[None], (allowed if inside else x)[None])
            self.flows += 1
            self._values[key] = value, over[0]
            merit, violation = self.scorer.merit(value, over)
            seen = Placement(self.sites, allowed, float(merit[0]), float(violation[0]))
            if inside and seen.rank < self.best.rank:
                self.best = seen
        return self._values[key]

    def slopes(self, y: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the objective and the excesses, by central differences."""
        if (key := y.tobytes()) not in self._slopes:
            steps = _DIFFERENCE * np.eye(y.size)
            x = np.vstack([y + steps, y - steps]).reshape(-1, *self.shape) * self.scale
            self.flows += len(x)
            with np.errstate(invalid="ignore"):  # limits that are ignored are infinitely far
                value, over = (
                    np.nan_to_num(part[: y.size] - part[y.size :]) / (2 * _DIFFERENCE)
                    for part in self.scorer.measure(self.sites[None], x)
                )
            self._slopes[key] = value, over.T
        return self._slopes[key]


def _whole_steps(scorer: Scorer, sites: Ints, x: Floats) -> tuple[Placement, int]:
    """Round the sizes, then move one or two units by a step for as long as that helps."""
    sizes, single = scorer.sizes, np.eye(len(sites))
    pairs = [a + sign * b for a, b in combinations(single, 2) for sign in (1, -1)]
    moves = sizes.step * np.array([*single, *pairs])[..., None]
    best = scorer.best(sites, sizes.repair(np.stack([x, x - sizes.step / 2, x + sizes.step / 2])))
    flows = 3
    while True:
        trial = scorer.best(sites, sizes.repair(best.x + np.vstack([moves, -moves])))
        flows += 2 * len(moves)
        if not trial.rank < best.rank:
            return best, flows
        best = trial
