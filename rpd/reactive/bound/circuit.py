"""The network as the relaxation sees it: fixed branches, ideal transformers and choices."""

from dataclasses import dataclass

import numpy as np

from rpd.arrays import Complexes, Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.fast import Effect
from rpd.flow.limits import Limits
from rpd.flow.model import SLACK
from rpd.reactive.bound.magnitudes import magnitude_ranges

_SAME = 1e-13


@dataclass(frozen=True)
class Ratio:
    """An ideal transformer: V[inner] is one of `values` times V[outer]."""

    outer: int
    inner: int
    values: Complexes


@dataclass(frozen=True)
class Circuit:
    """The model's nodes come first, then the inner node of each ideal transformer."""

    low: Floats
    high: Floats
    """The range of each node's voltage magnitude."""
    ends: Ints
    stamps: Complexes
    """The model's branches, less their ideal transformers."""
    ratios: list[Ratio]
    tables: dict[int, Complexes]
    """By branch, the admittances at each position of a tap that is no ideal transformer."""
    banks: list[tuple[int, Complexes]]
    """Each bank's node, and the changes of admittance that it can make."""
    slacks: Ints

    @classmethod
    def of(cls, evaluator: Evaluator, limits: Limits, *, may_stay: bool) -> "Circuit":
        def choices(effect: Effect) -> list[tuple[int, Complexes]]:
            tables = effect.table if may_stay else effect.table[:, :-1]
            distinct = (np.unique(table, axis=0) for table in tables)
            return list(zip(effect.place.tolist(), distinct, strict=True))

        model, effects = evaluator.model, evaluator.fast.effects
        taps = dict(choices(effects.tap))
        low, high = magnitude_ranges(limits, effects, taps)
        ends, stamps = model.ends.copy(), model.stamps.copy()
        ratios: list[Ratio] = []
        tables = {}
        for branch, table in taps.items():
            stamps[branch] = table[len(table) // 2]
            if len(table) == 1:
                continue
            for side in (0, 1):
                if (values := _ratios(table, stamps[branch], side)) is not None:
                    ratios.append(Ratio(ends[branch, side], model.size + len(ratios), values))
                    ends[branch, side] = ratios[-1].inner
                    break
            else:
                tables[branch] = table
        low = np.append(low, [low[r.outer] * np.abs(r.values).min() for r in ratios])
        high = np.append(high, [high[r.outer] * np.abs(r.values).max() for r in ratios])
        slacks = np.flatnonzero(model.base.kind[0] == SLACK)
        return cls(low, high, ends, stamps, ratios, tables, choices(effects.step), slacks)

    def edges(self) -> Ints:
        """The pairs of nodes whose product of voltages some constraint uses."""
        pairs = [(r.outer, r.inner) for r in self.ratios]
        pairs += [(self.slacks[0], other) for other in self.slacks[1:]]
        return np.vstack([self.ends, np.array(pairs, dtype=np.int64).reshape(-1, 2)])


def _ratios(table: Complexes, stamp: Complexes, side: int) -> Complexes | None:
    """The ideal ratios at one end of `stamp` that give all of `table`, if there are any."""
    order = slice(None, None, -1 if side else 1)
    table, stamp = table[:, order], stamp[order]
    a = table[:, 2] / stamp[2]
    rebuilt = stamp * np.column_stack([np.abs(a) ** 2, a.conj(), a, np.ones(len(a))])
    return a if np.allclose(rebuilt, table, rtol=_SAME, atol=0) else None
