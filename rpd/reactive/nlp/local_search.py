"""Improves whole-step settings by single and paired moves, re-optimising the voltages each time.

A quadratic model of the optimal cost ranks the moves, so that few need a solve; its cross terms
find the pairs that belong together, such as parallel transformers. The model cannot see a limit
that is not yet binding. Each failed move therefore leaves a tangent plane of the cost, which
rules out the other moves that would run into the same limit.
"""

import numpy as np

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.program import LocalOptimum, NonlinearProgram
from rpd.reactive.problem import DispatchProblem

_GAIN = 1e-7
"""The least relative gain that is worth a solve."""
_PAIRED = 200
"""The most single moves that are combined into pairs. The time grows with its square."""


def improve(
    program: NonlinearProgram, point: LocalOptimum, best: Incumbent, effort: int
) -> LocalOptimum:
    """Search until no move is left that could gain, or for `effort` iterations."""
    problem, first = program.problem, program.iterations
    stepped = np.flatnonzero(problem.integer)
    planes: list[tuple[float, Floats]] = []
    # Far-apart moves hardly interact, so a large network tries many at once.
    most = len(stepped) if problem.max_moves is None else 1
    reach = max(1, most // 16)
    while stepped.size and effort:
        now, gain = point.fixed[stepped], _GAIN * abs(point.cost)
        model = program.slope(point)[stepped], program.curvature(point, stepped)
        moves = _Moves(problem, stepped, now, *model, gain)
        for offset, slope in planes:
            moves.rule_out(offset + float(slope @ now) - point.cost, slope)
        while True:
            steps, spent = moves.take(reach), program.iterations - first
            if steps is None or spent >= effort:
                return point
            progress.report("Improving steps", spent, effort)
            fixed = point.fixed.copy()
            fixed[stepped] = steps
            if (trial := program.solve(fixed, point)) is None:
                reach = 1
                continue
            slope = program.slope(trial)[stepped]
            planes.append((trial.cost - float(slope @ steps), slope))
            if trial.cost < point.cost - gain:
                point, reach = trial, min(reach + 1 + reach // 2, most)
                best.offer(point.settings)
                break
            reach = max(1, reach * 2 // 3)
            moves.rule_out(trial.cost + float(slope @ (now - steps)) - point.cost, slope)
    return point


class _Moves:
    """The moves from one point. Entry (i, j) is moves i and j together; (i, i) is i alone."""

    def __init__(
        self,
        problem: DispatchProblem,
        stepped: Ints,
        now: Floats,
        slope: Floats,
        curvature: Floats,
        gain: float,
    ) -> None:
        self._now, self._gain, self._slope, self._curvature = now, gain, slope, curvature
        self._planes = np.empty((0, 1 + len(now)))
        present, capped = problem.present[stepped], problem.max_moves is not None
        who, target = _single_moves(problem, stepped, now, slope, curvature.diagonal())
        move = target - now[who]
        single = slope[who] * move + curvature[who, who] * move**2 / 2
        extra = (target != present[who]).astype(int) - (now != present)[who]
        # Under a cap, moves back to the present setting are always kept: they free a move.
        kept = np.lexsort((single, capped & (extra >= 0)))[:_PAIRED]
        self._who, self._target, self._move = who, _, move = who[kept], target[kept], move[kept]

        self._change = _sums(single[kept])
        self._change += np.tril(curvature[np.ix_(who, who)] * np.outer(move, move), -1)
        same = (who[:, None] == who) & ~np.eye(len(who), dtype=bool)
        self._change[same | (np.tri(len(who)) == 0)] = np.inf
        if problem.max_moves is not None:
            self._change[_sums(extra[kept]) > problem.max_moves - (now != present).sum()] = np.inf
        self.rule_out(0.0, slope)

    def rule_out(self, offset: float, slope: Floats) -> None:
        """Add a cutting plane below the change of cost, and drop the moves that it rules out."""
        self._planes = np.vstack([self._planes, np.append(offset, slope)])
        plane = offset + _sums(slope[self._who] * self._move)
        self._change = np.where(plane > -self._gain, np.inf, np.maximum(self._change, plane))

    def take(self, reach: int) -> Floats | None:
        """The positions after the most promising move and others that add to it, `reach` in all."""
        change = self._change.ravel()
        ranked = np.flatnonzero(np.isfinite(change))
        if not ranked.size:
            return None
        ranked = ranked[np.argsort(change[ranked], kind="stable")[: 50 * reach]]
        steps, predicted, count = self._now, np.inf, 0
        for entry in ranked:
            pair = list(divmod(entry, len(self._who)))
            if count == reach or (count and change[entry] >= 0):
                break
            if (steps != self._now)[self._who[pair]].any():
                continue
            trial = steps.copy()
            trial[self._who[pair]] = self._target[pair]
            if (value := self._predict(trial - self._now)) < predicted:
                steps, predicted, count = trial, value, count + 1
        if count == 1:
            change[ranked[0]] = np.inf
        return steps

    def _predict(self, move: Floats) -> float:
        moved = np.flatnonzero(move)
        quadratic = move[moved] @ self._curvature[np.ix_(moved, moved)] @ move[moved] / 2
        planes = self._planes[:, 0] + self._planes[:, 1 + moved] @ move[moved]
        return float(max(self._slope @ move + quadratic, planes.max()))


def _single_moves(
    problem: DispatchProblem, stepped: Ints, now: Floats, slope: Floats, curvature: Floats
) -> tuple[Ints, Floats]:
    """The moves to try, as controls and positions: two steps either way, and the model's best."""
    low, high = problem.low[stepped], problem.high[stepped]
    near = [np.floor(now) + 1, np.floor(now) + 2, np.ceil(now) - 1, np.ceil(now) - 2]
    targets = [target.clip(low, high) for target in (*near, np.rint(now - slope / curvature))]
    if problem.max_moves is not None:
        targets.append(problem.present[stepped])
    who = np.tile(np.arange(len(now)), len(targets))
    moves = np.column_stack([who, np.ravel(targets) + 0.0])
    moves = np.unique(moves[moves[:, 1] != now[who]], axis=0)
    return moves[:, 0].astype(int), moves[:, 1]


def _sums(values: np.ndarray) -> np.ndarray:
    return values[:, None] + values - np.diag(values)
