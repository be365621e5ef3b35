"""The network as the relaxation sees it: ranges at the nodes, and choices at taps and banks."""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.fast import Effect
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, SLACK, Model
from rpd.reactive.bound.magnitudes import magnitude_ranges

_STRAIGHT = 1e-13


@dataclass(frozen=True)
class Choices:
    """Tables of which one row each is chosen, laid end to end."""

    place: Ints
    """The branch or node of each table."""
    owner: Ints
    """The table of each row."""
    values: Complexes

    @classmethod
    def of(cls, tables: list[tuple[int, Complexes]], *shape: int) -> "Choices":
        place = np.array([place for place, _ in tables], dtype=np.int64)
        owner = np.arange(len(tables)).repeat([len(table) for _, table in tables])
        values = np.concatenate([np.empty((0, *shape), complex), *(table for _, table in tables)])
        return cls(place, owner, values)


@dataclass(frozen=True)
class Circuit:
    """All limits are widened by the tolerance within which a dispatch counts as feasible."""

    model: Model
    low: Floats
    high: Floats
    """The range of each node's voltage magnitude."""
    q_low: Floats
    q_high: Floats
    """What each node's voltage sources and reactive controls can add to its injection."""
    per_limit: Floats
    """(branches, 2): one over the limit on current or apparent power at each end, or zero."""
    stamps: Complexes
    """The admittances of the branches that have no choice."""
    taps: Choices
    banks: Choices
    """The changes of admittance that span what each bank can do."""

    @classmethod
    def of(cls, evaluator: Evaluator, limits: Limits, *, may_stay: bool) -> "Circuit":
        def tables(effect: Effect) -> list[tuple[int, Complexes]]:
            allowed = effect.table if may_stay else effect.table[:, :-1]
            distinct = (np.unique(table, axis=0) for table in allowed)
            return list(zip(effect.place.tolist(), distinct, strict=True))

        model, effects = evaluator.model, evaluator.fast.effects
        taps, stamps = tables(effects.tap), model.stamps.copy()
        stamps[effects.tap.place] = effects.tap.table[:, 0]
        percent = np.append(limits.loading_max, np.inf)[model.branch_rated]
        return cls(
            model,
            *magnitude_ranges(limits, effects, dict(taps)),
            *_reactive_ranges(evaluator, limits, may_stay),
            per_limit=model.per_rating / (percent[:, None] / 100 + TOLERANCE_PU),
            stamps=stamps,
            taps=Choices.of([(branch, table) for branch, table in taps if len(table) > 1], 4),
            banks=Choices.of([(node, _extremes(table)) for node, table in tables(effects.step)]),
        )

    def slack_pairs(self) -> Ints:
        """The first slack with each of the others."""
        slacks = np.flatnonzero(self.model.base.kind[0] == SLACK)
        return np.column_stack([slacks[:1].repeat(len(slacks) - 1), slacks[1:]])

    def edges(self) -> Ints:
        """The pairs of different nodes whose product of voltages some constraint uses."""
        pairs = np.unique(np.sort(np.vstack([self.model.ends, self.slack_pairs()])), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]


def _reactive_ranges(evaluator: Evaluator, limits: Limits, may_stay: bool) -> tuple[Floats, Floats]:
    base, limited = evaluator.model.base, limits.q_nodes
    high = np.where(base.kind[0] == PQ, 0.0, np.inf)
    low = -high
    low[limited] = base.q_min[0, limited] - TOLERANCE_PU
    high[limited] = base.q_max[0, limited] + TOLERANCE_PU
    effect = evaluator.fast.effects.reactive
    for k, node, per_mvar in zip(effect.control, effect.place, effect.table.imag, strict=True):
        control = evaluator.controls[k]
        moves = (np.array([control.low, control.high]) - control.present) * per_mvar
        if may_stay:
            moves = np.append(moves, 0)
        low[node] += moves.min()
        high[node] += moves.max()
    return low, high


def along_line(table: Complexes) -> Floats:
    """Where each row lies between two that are far apart, which are at 0 and 1."""
    rows = table.reshape(len(table), -1)
    offsets = rows - rows[np.linalg.norm(rows - rows[0], axis=1).argmax()]
    line = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    return (offsets @ line.conj()).real / np.linalg.norm(line) ** 2


def _extremes(points: Complexes) -> Complexes:
    """The two ends of points that lie on a line; otherwise all of them."""
    if len(points) <= 2:
        return points
    place = along_line(points)
    start, end = ends = points[[place.argmin(), place.argmax()]]
    return ends if np.abs(((points - start) / (end - start)).imag).max() <= _STRAIGHT else points
