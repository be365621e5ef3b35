"""The limits of a case, and how solved points stand against them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.flow.model import Flows, Model
from rpd.grid.case import Case
from rpd.grid.elements import voltage_limits

TOLERANCE_PU = 1e-6
"""A limit counts as violated beyond this: per unit of voltage, of the base power, of a rating."""
_BINDING_PU = 1e-4
_ROUNDING_PU = 1e-9
COLUMNS = ["limit", "element", "index", "bus", "to_bus", "value", "bound", "excess_pu"]


@dataclass(frozen=True)
class Limits:
    model: Model
    vm_min: Floats
    vm_max: Floats
    """For each of `model.buses`."""
    q_nodes: Ints
    """The nodes whose sources have reactive limits that apply."""
    loading_max: Floats
    """For each row of `model.rated`; infinite when ratings are ignored."""

    @classmethod
    def of(cls, case: Case, model: Model, *, post_outage: bool = False) -> "Limits":
        rows, base = case.net.bus.index.get_indexer(model.buses), model.base
        low, high = voltage_limits(case.net)
        limited = np.isfinite(base.q_min[0]) | np.isfinite(base.q_max[0])
        limits = cls(
            model,
            low[rows],
            high[rows],
            np.flatnonzero(limited & ("q-limits" not in case.ignore)),
            model.rated.max_loading_percent.to_numpy(dtype=float),
        )
        after = case.post_outage
        given = {
            "vm_min": after.min_vm_pu,
            "vm_max": after.max_vm_pu,
            "loading_max": after.max_loading_percent,
        }
        if not post_outage:
            given = {}
        if "ratings" in case.ignore:
            given["loading_max"] = np.inf
        changed = {
            name: np.full_like(getattr(limits, name), value)
            for name, value in given.items()
            if value is not None
        }
        return replace(limits, **changed)

    def node_range(self) -> tuple[Floats, Floats]:
        """The voltage limits of each node: the tightest of its buses', or none."""
        low, high = np.zeros(self.model.size), np.full(self.model.size, np.inf)
        np.maximum.at(low, self.model.bus_node, self.vm_min)
        np.minimum.at(high, self.model.bus_node, self.vm_max)
        return low, high

    def excess(self, flows: Flows) -> Floats:
        """How far each point is beyond each limit, in per unit; negative within, NaN if dead.

        The columns are the buses' lower, then upper limits, the same for `q_nodes`, then ratings.
        """
        vm, q = flows.vm[:, self.model.bus_node], flows.q[:, self.q_nodes]
        q_min, q_max = flows.batch.q_min[:, self.q_nodes], flows.batch.q_max[:, self.q_nodes]
        loading = (flows.loading - self.loading_max) / 100
        return np.hstack([self.vm_min - vm, vm - self.vm_max, q_min - q, q - q_max, loading])

    def violation(self, flows: Flows) -> Floats:
        """The sum of all excesses, for a search: zero when feasible, infinite when unsolved."""
        total = np.fmax(self.excess(flows) - _ROUNDING_PU, 0).sum(axis=1)
        return np.where(flows.converged, total, np.inf)

    def violations(self, flows: Flows, point: int = 0) -> pd.DataFrame:
        """The violated limits of one point, worst first."""
        return self._table(flows, point, TOLERANCE_PU, np.inf)

    def binding(self, flows: Flows, point: int = 0) -> pd.DataFrame:
        return self._table(flows, point, -_BINDING_PU, TOLERANCE_PU)

    def _table(self, flows: Flows, point: int, above: float, up_to: float) -> pd.DataFrame:
        excess = self.excess(flows)[point]
        columns = np.flatnonzero((excess > above) & (excess <= up_to))
        columns = columns[np.argsort(-excess[columns].round(8), kind="stable")]
        rows = [(*self.describe(flows, point, k), excess[k]) for k in columns.tolist()]
        return pd.DataFrame(rows, columns=COLUMNS).astype({"to_bus": "Int64"})

    def describe(
        self, flows: Flows, point: int, column: int
    ) -> tuple[str, str, int, int, int | None, float, float]:
        """A column of `excess` as limit, element, index, bus, to_bus, value and bound."""
        model, buses, sources = self.model, len(self.vm_min), len(self.q_nodes)
        if column < 2 * buses:
            upper, k = divmod(column, buses)
            bus, bound = int(model.buses[k]), (self.vm_min, self.vm_max)[upper][k]
            vm = flows.vm[point, model.bus_node[k]]
            return ("min_vm_pu", "max_vm_pu")[upper], "bus", bus, bus, None, vm, bound
        if column < 2 * (buses + sources):
            upper, k = divmod(column - 2 * buses, sources)
            node, bounds = self.q_nodes[k], (flows.batch.q_min, flows.batch.q_max)[upper]
            source = model.sources.iloc[int(np.argmax(model.sources.node.to_numpy() == node))]
            q, bound = flows.q[point, node], bounds[min(point, len(bounds) - 1), node]
            where = (source["element"], int(source["index"]), int(source["bus"]), None)
            mvar = (q * model.base_mva, bound * model.base_mva)
            return ("min_q_mvar", "max_q_mvar")[upper], *where, *mvar
        k = column - 2 * (buses + sources)
        element, index, bus, to_bus, _ = model.rated.iloc[k]
        loading = (flows.loading[point, k], self.loading_max[k])
        return "max_loading_percent", element, int(index), int(bus), int(to_bus), *loading
