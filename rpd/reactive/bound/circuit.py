"""The network as the relaxation sees it: ranges at the nodes, and choices at taps and banks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.effects import Steps
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import PQ, SLACK, Batch, Model
from rpd.reactive.bound.magnitudes import magnitude_ranges
from rpd.reactive.shares import Shares, shared_slack

_STRAIGHT = 1e-13
"""How far off a line a bank's steps may lie for its ends to stand for all. More risks the proof."""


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
    """The network's data, with limits widened by the tolerance of a feasible dispatch."""

    model: Model
    low: Floats
    high: Floats
    """The range of each node's voltage magnitude."""
    p_low: Floats
    p_high: Floats
    q_low: Floats
    q_high: Floats
    """What each node's voltage sources and controls can add to its injection."""
    q_law: Floats
    """(nodes, 2, 2): what compensators add to `q_low` and `q_high`, times V and times V^2."""
    per_limit: Floats
    """(branches, 2): one over the limit on current or apparent power at each end, or zero."""
    stamps: Complexes
    """The admittances of the branches that have no choice."""
    taps: Choices
    banks: Choices
    """The changes of admittance that span what each bank can do."""
    controlled: Ints
    """The nodes whose reactive injection is a control."""
    giving_way: Ints
    """The nodes whose sources may stand at a reactive limit, whatever the settings."""
    shares: Shares | None
    levels: tuple[Floats, Floats] | None = None
    """The range of each island's level, if it shares its slack."""

    @classmethod
    def of(cls, evaluator: Evaluator, limits: Limits, *, may_stay: bool) -> "Circuit":
        def tables(effect: Steps) -> list[tuple[int, Complexes]]:
            allowed = effect.admittances if may_stay else effect.admittances[:, :-1]
            distinct = (np.unique(table, axis=0) for table in allowed)
            return list(zip(effect.place.tolist(), distinct, strict=True))

        model, effects = evaluator.model, evaluator.fast.effects
        taps, stamps = tables(effects.branches), model.stamps.copy()
        stamps[effects.branches.place] = effects.branches.admittances[:, 0]
        giving_way = evaluator.fast.giving_way
        base, shares = shared_slack(model, model.base)
        p_low, p_high, q_low, q_high = _power_ranges(evaluator, base, limits, may_stay)
        law, limited = np.zeros((model.size, 2, 2)), limits.reactive.nodes
        if base.q_law.size:
            law[limited] = base.q_law[0, limited]
        return cls(
            replace(model, base=base),
            *magnitude_ranges(limits, evaluator.fast, dict(taps), np.maximum(-q_low, q_high)),
            *(p_low, p_high, q_low - law[:, 0].sum(axis=1), q_high - law[:, 1].sum(axis=1), law),
            per_limit=model.per_rating / (limits.rating.by_branch()[:, None] + TOLERANCE_PU),
            stamps=stamps,
            taps=Choices.of([(branch, table) for branch, table in taps if len(table) > 1], 4),
            banks=Choices.of([(node, _extremes(table)) for node, table in tables(effects.shunts)]),
            controlled=effects.injections.node[effects.injections.per_setting.imag != 0],
            giving_way=np.flatnonzero(giving_way is not None and giving_way.always),
            shares=shares,
        )

    def slack_pairs(self) -> Ints:
        """The pairs of the first slack node with each of the others."""
        slacks = np.flatnonzero(self.model.base.kind[0] == SLACK)
        return np.column_stack([slacks[:1].repeat(len(slacks) - 1), slacks[1:]])

    def edges(self) -> Ints:
        """The pairs of different nodes whose product of voltages some constraint uses."""
        pairs = np.unique(np.sort(np.vstack([self.model.ends, self.slack_pairs()])), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]

    def admittances(self, edges: Ints) -> Floats:
        """The size of the admittance of all branches between each pair of nodes i < j."""
        model = self.model
        between = sparse.csr_array(
            (np.abs(model.stamps[:, 1]), tuple(np.sort(model.ends).T)), shape=(model.size,) * 2
        )
        return between[tuple(edges.T)] if len(edges) else np.zeros(0)

    def per_current_limit(self) -> Floats:
        """Like `per_limit`, but all on current: a limit on power implies one."""
        model = self.model
        return self.per_limit * np.where(model.apparent[:, None], self.low[model.ends], 1)

    def largest_drops(self) -> dict[tuple[int, int], float]:
        """For nodes i < j that a rated branch joins, the most that |V[i] - V[j]| can be."""
        ends, taps = self.model.ends, self.taps
        branch = np.concatenate([np.arange(len(ends)), taps.place[taps.owner]])
        stamps = np.vstack([self.stamps, taps.values])
        own, across = stamps[:, [0, 3]], stamps[:, [1, 2]]
        # At each end, I = (own + across) V + across (the far V - V).
        with np.errstate(divide="ignore"):
            current = 1 / self.per_current_limit()[branch]
            each = (current + np.abs(own + across) * self.high[ends[branch]]) / np.abs(across)
        worst = np.zeros(len(ends))
        np.maximum.at(worst, branch, each.min(axis=1))
        drops: dict[tuple[int, int], float] = {}
        for (i, j), drop in zip(np.sort(ends).tolist(), worst.tolist(), strict=True):
            if drop < drops.get((i, j), np.inf):
                drops[i, j] = drop
        return drops


def _power_ranges(
    evaluator: Evaluator, base: Batch, limits: Limits, may_stay: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    units = evaluator.fast.effects.injections
    high = np.where([base.kind[0] == SLACK, base.kind[0] != PQ], np.inf, 0.0)
    low, limited, (q_min, q_max) = -high, limits.reactive.nodes, limits.reactive.bounds(base)
    low[1, limited], high[1, limited] = q_min[0] - TOLERANCE_PU, q_max[0] + TOLERANCE_PU
    for k, node, per_setting in zip(units.control, units.node, units.per_setting, strict=True):
        control = evaluator.controls[k]
        ends = [control.low, control.high, control.present if may_stay else control.low]
        moves = np.outer([per_setting.real, per_setting.imag], np.array(ends) - control.present)
        low[:, node] += moves.min(axis=1)
        high[:, node] += moves.max(axis=1)
    return low[0], high[0], low[1], high[1]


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
