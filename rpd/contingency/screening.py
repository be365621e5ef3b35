"""Solves outages in batches, and measures each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.lanes import WIDTH
from rpd.flow.limits import COLUMNS, TOLERANCE_PU, Limits
from rpd.flow.model import Flows, Model
from rpd.flow.points import Outage, Points
from rpd.grid.elements import rows_of
from rpd.grid.inventory import Inventory
from rpd.parallel import Pool
from rpd.security.outage_list import NamedOutage
from rpd.stability.eigen import critical_modes

MOST_VIOLATIONS = 10
"""How many are listed for each outage."""
_CHUNK_VALUES = 2**16  # nodes times outages: small arrays stay in cache, and bound the memory
_WORSE_PU = 1e-4  # a standing violation counts if it grows by this; less would list every one
VIOLATION_COLUMNS = ["outage", *COLUMNS[:-1], "new"]


@dataclass(frozen=True)
class OutageMeasures:
    columns: dict[str, Any]
    """Arrays with an entry for each point."""
    violations: list[list[tuple[Any, ...]]]
    """For each point, the limits that it breaks or worsens, without the column `outage`."""


def chunks(count: int, nodes: int) -> list[slice]:
    size = WIDTH * max(2, _CHUNK_VALUES // (nodes * WIDTH))
    return [slice(first, first + size) for first in range(0, count, size)]


class Screen:
    """Holds voltages and ratings to their post-outage limits. `intact` has no outage."""

    def __init__(self, evaluator: Evaluator, intact: Flows, q_limits: bool) -> None:
        # Not the whole evaluator: a screen travels to other workers.
        self._engine, self._modelled = evaluator.engine, evaluator.mismatch is None
        self._q_limits = q_limits
        model = evaluator.model
        self.limits = Limits.of(evaluator.case.ignoring("q-limits"), model, post_outage=True)
        self._before: Floats = np.fmax(self.limits.excess(intact)[0], 0)
        rated = map(Inventory(evaluator.case.net).name, rows_of(model.rated, "element", "index"))
        self._rated = np.array([*rated, ""])

    def run(self, outages: Sequence[NamedOutage], pool: Pool) -> OutageMeasures:
        fast = self._engine.name == "fast"
        parts = chunks(len(outages), self._engine.model.size if fast else _CHUNK_VALUES)
        items = [[named.outage for named in outages[part]] for part in parts]
        counts = [len(item) for item in items]
        done = pool.map(self._solve, items, stage="Outages", threads=fast, counts=counts)
        columns = {
            name: np.concatenate([m.columns[name] for m in done]) for name in done[0].columns
        }
        return OutageMeasures(columns, [rows for m in done for rows in m.violations])

    def _solve(self, outages: list[Outage]) -> OutageMeasures:
        points = Points(outages=outages)
        return self.measure(self._engine.solve(points, q_limits=self._q_limits, retry=True))

    def measure(self, flows: Flows) -> OutageMeasures:
        model, count = self._engine.model, len(flows.converged)
        if self._modelled:
            eigenvalues, weakest = _weakest(model, flows)
        else:
            eigenvalues, weakest = np.full(count, np.nan), np.full(count, -1)
        vm, buses = flows.bus_vm(model), np.append(model.buses, -1)
        (low, at_low), (high, at_high) = _largest(-vm), _largest(vm)
        loading, at_loading = _largest(flows.loading)

        excess = self.limits.excess(flows)
        point, column = np.nonzero(excess > TOLERANCE_PU)
        worsening = np.fmax(excess[point, column] - self._before[column], 0)
        new = self._before[column] <= TOLERANCE_PU
        counted = new | (worsening > _WORSE_PU)
        violations: list[list[tuple[Any, ...]]] = [[] for _ in range(count)]
        for k in np.flatnonzero(counted)[np.argsort(-worsening[counted], kind="stable")].tolist():
            if len(rows := violations[point[k]]) < MOST_VIOLATIONS:
                rows.append((*self.limits.describe(flows, point[k], column[k]), bool(new[k])))
        severity = np.bincount(point, worsening * counted, count)
        columns = {
            "converged": flows.converged,
            "min_eigenvalue": eigenvalues,
            "weakest_bus": weakest,
            "min_vm_pu": -low,
            "min_vm_bus": buses[at_low],
            "max_vm_pu": high,
            "max_vm_bus": buses[at_high],
            "max_loading_percent": loading,
            "most_loaded": self._rated[at_loading],
            "loss_mw": flows.loss_mw,
            "violations": np.bincount(point, minlength=count),
            "new_violations": np.bincount(point[new], minlength=count),
            "severity": np.where(flows.converged, severity, np.nan),
        }
        return OutageMeasures(columns, violations)


def _weakest(model: Model, flows: Flows) -> tuple[Floats, Ints]:
    """Each point's critical eigenvalue, and the bus that takes most part in it, or -1."""
    whole = flows.converged.copy()
    whole[list(flows.splits)] = False
    eigenvalues, nodes = critical_modes(model, replace(flows, converged=whole))
    buses = np.append(model.node_buses(), -1)[nodes]
    for point, own in flows.splits.items():
        (eigenvalues[point],), (buses[point],) = _weakest(own.model, own.flows)
    return eigenvalues, buses


def outage_table(outages: Sequence[NamedOutage], measured: OutageMeasures) -> pd.DataFrame:
    columns = dict(measured.columns)
    islanded = np.array([named.outage.islanded for named in outages], dtype=bool)
    conditions = [islanded, ~columns["converged"], columns["violations"] > 0]
    head = {
        "name": [named.name for named in outages],
        "element": [named.element for named in outages],
        "from_bus": pd.array([named.from_bus for named in outages], dtype="Int64"),
        "to_bus": pd.array([named.to_bus for named in outages], dtype="Int64"),
        "circuit": [named.circuit for named in outages],
        "status": np.select(conditions, ["islanded", "diverged", "violated"], "ok").tolist(),
    }
    for name in ("weakest_bus", "min_vm_bus", "max_vm_bus"):
        columns[name] = pd.arrays.IntegerArray(columns[name].astype(np.int64), columns[name] < 0)
    for name in ("violations", "new_violations"):
        columns[name] = pd.arrays.IntegerArray(
            columns[name].astype(np.int64), ~columns["converged"]
        )
    columns["most_loaded"] = np.where(columns["most_loaded"] == "", None, columns["most_loaded"])
    cut = {
        "cut_load_mw": [named.outage.cut_load_mw for named in outages],
        "cut_generation_mw": [named.outage.cut_generation_mw for named in outages],
    }
    return pd.DataFrame(head | columns | cut)


def _largest(values: Floats) -> tuple[Floats, np.ndarray]:
    """The largest number in each row and its column; NaN and -1 where there is none."""
    padded = np.full((len(values), values.shape[1] + 1), -np.inf)
    np.fmax(values, -np.inf, out=padded[:, 1:])
    at = padded.argmax(axis=1)
    return np.where(at > 0, padded[np.arange(len(at)), at], np.nan), at - 1
