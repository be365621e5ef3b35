"""Running statistics of scenarios, in memory that does not depend on their number."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints

BINS = 4000
_Z = 1.959964  # the normal quantile of a 95 % interval
_QUANTILES = (0.05, 0.5, 0.95)


def wilson(hits: int, count: int) -> tuple[float, float, float]:
    """A probability with Wilson's interval, which holds near zero and one too."""
    share, pull = hits / count, _Z**2 / count
    middle = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return share, float(np.clip(middle - half, 0, share)), float(np.clip(middle + half, share, 1))


@dataclass(frozen=True)
class ScenarioStatistics:
    solved: int
    failed: int
    """The number of scenarios with a violation or with no solution."""
    violated: Ints
    worst_excess: Floats
    """For each limit, the number of scenarios that violate it, and its largest excess."""
    worst: tuple[float, int]
    """The largest excess of all, and its scenario."""
    powers: Floats
    """Sums of the first to fourth powers of the loss, then of each voltage, about `centre`."""
    centre: Floats
    least: Floats
    most: Floats
    histogram: Ints
    """The histogram of the loss. The end bins also take what lies beyond them."""

    @classmethod
    def of(
        cls, first: int, loss: Floats, vm: Floats, excess: Floats, tolerance: float, edges: Floats
    ) -> "ScenarioStatistics":
        solved = np.isfinite(loss)
        values = np.column_stack([loss, vm])[solved]
        centre = np.append(edges[BINS * 3 // 10], np.ones(vm.shape[1]))
        off = values - centre
        square = off * off
        peaks = np.fmax.reduce(excess, axis=1, initial=-np.inf)
        return cls(
            solved=int(solved.sum()),
            failed=int(((peaks > tolerance) | ~solved).sum()),
            violated=(excess > tolerance).sum(axis=0),
            worst_excess=np.fmax.reduce(excess, axis=0, initial=-np.inf),
            worst=(float(peaks.max()), first + int(peaks.argmax())),
            powers=np.array([p.sum(axis=0) for p in (off, square, square * off, square * square)]),
            centre=centre,
            least=values.min(axis=0, initial=np.inf),
            most=values.max(axis=0, initial=-np.inf),
            histogram=np.bincount(np.searchsorted(edges[1:-1], loss[solved]), minlength=BINS),
        )

    def merge(self, other: "ScenarioStatistics") -> "ScenarioStatistics":
        return ScenarioStatistics(
            self.solved + other.solved,
            self.failed + other.failed,
            self.violated + other.violated,
            np.maximum(self.worst_excess, other.worst_excess),
            max(self.worst, other.worst),
            self.powers + other.powers,
            self.centre,
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
            self.histogram + other.histogram,
        )

    def _moments(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean and the standard deviation, each with half its interval."""
        n = self.solved
        m1, m2, m3, m4 = self.powers / n
        variance = np.maximum(m2 - m1**2, 0)
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        std = np.sqrt(variance * n / max(n - 1, 1))
        std_error = np.sqrt(np.maximum(fourth - variance**2, 0) / n) / np.maximum(2 * std, 1e-7)
        return self.centre + m1, _Z * std / np.sqrt(n), std, np.minimum(_Z * std_error, std)

    def losses(self, edges: Floats) -> pd.DataFrame:
        mean, mean_half, std, std_half = (values[0] for values in self._moments())
        rows = [("mean", mean, mean - mean_half, mean + mean_half)]
        rows.append(("standard deviation", std, std - std_half, std + std_half))
        rows.append(("least", self.least[0], np.nan, np.nan))
        below = np.append(0, np.cumsum(self.histogram)) / self.solved
        for share in _QUANTILES:
            half = _Z * np.sqrt(share * (1 - share) / self.solved)
            found = np.interp([share, share - half, share + half], below, edges)
            value, low, high = found.clip(self.least[0], self.most[0])
            rows.append((f"{share:.0%} quantile", value, low, high))
        rows.append(("most", self.most[0], np.nan, np.nan))
        return pd.DataFrame(rows, columns=["statistic", "value_mw", "low_mw", "high_mw"])

    def voltages(self) -> pd.DataFrame:
        mean, half, std, std_half = (values[1:] for values in self._moments())
        columns = {"mean_vm_pu": mean, "mean_low_pu": mean - half, "mean_high_pu": mean + half}
        columns |= {"std_pu": std, "std_low_pu": std - std_half, "std_high_pu": std + std_half}
        return pd.DataFrame(
            columns | {"lowest_vm_pu": self.least[1:], "highest_vm_pu": self.most[1:]}
        )

    def histogram_table(self, edges: Floats, bins: int = 50) -> pd.DataFrame:
        used = np.flatnonzero(self.histogram)
        width = -(-(used[-1] + 1 - used[0]) // bins)
        starts = np.arange(used[0], used[-1] + 1, width)
        counts = np.add.reduceat(self.histogram, starts)
        ends = edges[np.minimum(starts + width, BINS)]
        return pd.DataFrame({"from_mw": edges[starts], "to_mw": ends, "scenarios": counts})
