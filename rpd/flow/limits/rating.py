"""The limit on the loading of branches."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.branch_flows import branch_powers
from rpd.flow.limits.kinds import Limit, Linearised, Place
from rpd.flow.model import Flows, Model
from rpd.grid.case import Case
from rpd.grid.ratings import EMERGENCY_COLUMNS, end_limits


@dataclass(frozen=True)
class Rating(Limit):
    """Of each row of `model.rated`; infinite when ratings are ignored.

    The ends of one element may have different emergency ratings. `high` is then the least of them.
    """

    names = ("max_loading_percent",)
    one_pu = 100.0

    uneven: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The branches of those elements."""
    extra: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """How many percent more than `high` each of their ends may carry."""

    @classmethod
    def of(cls, case: Case, model: Model, post_outage: bool) -> Self:
        high = model.rated.max_loading_percent.to_numpy(dtype=float, copy=True)
        low, after = np.zeros(len(high)), case.post_outage
        if "ratings" in case.ignore:
            return cls(model, low, np.full(len(high), np.inf))
        if post_outage and after.max_loading_percent is not None:
            high[np.isfinite(high)] = after.max_loading_percent
        if not post_outage or after.rating not in EMERGENCY_COLUMNS:
            return cls(model, low, high)

        branches = np.flatnonzero(model.branch_rated >= 0)
        rows, rated = model.branch_rated[branches], model.per_rating[branches] > 0
        allowed = _emergency_limits(case, model, branches)
        allowed = np.where(np.isnan(allowed), high[rows, None], allowed)
        allowed[~rated] = np.inf
        high[rows] = np.inf
        np.minimum.at(high, rows, allowed.min(axis=1))
        extra = np.zeros(allowed.shape)
        np.subtract(
            allowed, high[rows, None], out=extra, where=rated & (allowed > high[rows, None])
        )
        uneven = np.isin(rows, rows[extra.any(axis=1)])
        return cls(model, low, high, branches[uneven], extra[uneven])

    def values(self, flows: Flows) -> Floats:
        return flows.loading

    def measured(self, flows: Flows) -> tuple[Floats, Floats, Floats]:
        """Where the ends differ, those of the end that is nearest to its own limit."""
        if not self.uneven.size:
            return super().measured(flows)
        rows = self.model.branch_rated[self.uneven].repeat(2)
        at_ends = _end_loadings(self.model, flows, self.uneven)
        for parted, own in flows.splits.items():
            at_ends[parted] = _end_loadings(own.model, own.flows, self.uneven)[0]
        above = at_ends - self.extra.ravel()
        above[:, self.model.per_rating[self.uneven].ravel() == 0] = -np.inf
        most = np.full(flows.loading.shape, -np.inf)
        np.maximum.at(most.T, rows, above.T)
        point, end = np.nonzero((above == most[:, rows]) & flows.converged[:, None])
        values, high = flows.loading.copy(), np.tile(self.high, (len(flows), 1))
        values[point, rows[end]] = at_ends[point, end]
        high[point, rows[end]] += self.extra.ravel()[end]
        return values, self.low[None], high

    def place(self, k: int) -> Place:
        element, index, bus, to_bus, _ = self.model.rated.iloc[k]
        return element, int(index), int(bus), int(to_bus)

    def derivatives(self, point: Linearised, places: Ints) -> tuple[Floats, Floats]:
        """Those of the end that is nearest to its limit."""
        model, size = self.model, self.model.size
        by_state = np.zeros((len(places), 2 * size))
        by_control = np.zeros((len(places), point.surplus_by_control.shape[1]))
        extra = np.where(model.per_rating > 0, 0.0, np.inf)
        extra[self.uneven] += self.extra
        for row, k in enumerate(places):
            branches = np.flatnonzero(model.branch_rated == k)
            v = point.flows.voltage[0, model.ends[branches]]
            terms = point.stamps[branches].reshape(-1, 2, 2) * v[:, None]
            current = terms.sum(axis=2)
            flow = current * np.where(model.apparent[branches, None], v, 1)
            if not (shares := np.abs(flow * model.per_rating[branches])).any():
                continue
            loadings = point.flows.loading[0, k] * shares / shares.max()
            b, end = divmod(int((loadings - extra[branches]).argmax()), 2)
            if current[b, end] == 0:
                continue
            per_current, nodes = loadings[b, end] / current[b, end], model.ends[branches[b]]
            by_state[row, nodes] = (1j * terms[b, end] * per_current).real
            by_state[row, size + nodes] = (terms[b, end] * per_current).real / np.abs(v[b])
            if model.apparent[branches[b]]:
                by_state[row, size + nodes[end]] += loadings[b, end] / abs(v[b, end])
            tapped = point.currents_by_control[[2 * branches[b] + end]].toarray()[0]
            by_control[row] = (tapped * per_current).real
        return by_state, by_control

    def by_branch(self) -> Floats:
        """The share of its rating that each branch of the model may carry, at its weaker end."""
        percent = np.append(self.high, np.inf)[self.model.branch_rated]
        if self.uneven.size:
            per_rating = self.model.per_rating[self.uneven]
            allowed = percent[self.uneven, None] + self.extra
            weaker = (per_rating / allowed).argmax(axis=1)
            percent[self.uneven] = allowed[np.arange(len(allowed)), weaker]
        return percent / 100


def _emergency_limits(case: Case, model: Model, branches: Ints) -> Floats:
    """(branches, 2): the loading that the chosen rating allows at each end; NaN for none."""
    after, own = case.post_outage, model.branches.iloc[branches]
    allowed = np.full((len(branches), 2), np.nan)
    for element, rows in own.groupby("element").indices.items():
        places = case.net[element].index.get_indexer(own["index"].iloc[rows])
        limits = end_limits(case.net, str(element), str(after.rating))[places]
        if element == "trafo3w":  # each winding is a branch
            limits = limits[np.arange(len(rows)), model.windings[branches[rows]], None]
        allowed[rows] = limits
    return allowed * ((after.max_loading_percent or 100) / 100)


def _end_loadings(model: Model, flows: Flows, branches: Ints) -> Floats:
    """(points, 2 * branches): the loading at each end in turn, in percent."""
    vm = np.abs(flows.voltage[:, model.ends[branches]])
    with np.errstate(all="ignore"):  # a dead end carries nothing
        flow = np.abs(branch_powers(model, flows, branches))
        flow /= np.where(model.apparent[branches, None], 1, vm)
    return 100 * np.nan_to_num(flow * model.per_rating[branches]).reshape(len(flows), -1)
