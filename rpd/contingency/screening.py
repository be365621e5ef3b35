"""Solves outages in batches, and measures each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import COLUMNS
from rpd.flow.model import Flows, Model
from rpd.flow.points import Outage, Points
from rpd.grid.elements import rows_of
from rpd.grid.inventory import Inventory
from rpd.parallel import Pool
from rpd.security.assessment import Assessment
from rpd.security.criteria import Criteria
from rpd.security.outage_list import NamedOutage
from rpd.security.outcomes import outage_rows
from rpd.security.states import State
from rpd.stability.eigen import critical_modes

_ONCE_LISTED = 10  # violations of an outage, in the checkpoints that have no `balancing`
VIOLATION_COLUMNS = ["outage", *COLUMNS[:-1], "new"]


@dataclass(frozen=True)
class OutageMeasures:
    """The figures of some outages. A checkpoint saves this for each batch."""

    columns: dict[str, Any]
    """Arrays with an entry for each outage."""
    violations: list[list[tuple[Any, ...]]]
    """For each outage, the limits that it breaks or worsens, without the column `outage`."""
    balancing: Floats | None = None
    """As in an `Assessment`."""


class Screen:
    """Measures the outages of the intact network against the criteria."""

    def __init__(self, evaluator: Evaluator, intact: Flows, q_limits: bool) -> None:
        # Not the whole evaluator: a screen travels to other workers.
        model, self._modelled = evaluator.model, evaluator.mismatch is None
        self.state = State(evaluator.engine, Points(), intact)
        self.criteria = Criteria.of(evaluator.case.ignoring("q-limits"), model, q_limits)
        self._parent = self.criteria.limits.excess(intact)[0]
        rated = map(Inventory(evaluator.case.net).name, rows_of(model.rated, "element", "index"))
        self._rated = np.array([*rated, ""])

    def run(self, outages: Sequence[NamedOutage], pool: Pool) -> OutageMeasures:
        batches = self.state.batches(len(outages))
        items = [[named.outage for named in outages[rows]] for rows in batches]
        counts, fast = [len(item) for item in items], self.state.engine.name == "fast"
        saved = pool.map(self._solve, items, stage="Outages", threads=fast, counts=counts)
        done = list(map(self._completed, saved, items))
        columns = {
            name: np.concatenate([m.columns[name] for m in done]) for name in done[0].columns
        }
        violations = [rows for m in done for rows in m.violations]
        return OutageMeasures(columns, violations, np.concatenate([m.balancing for m in done]))

    def _completed(self, saved: OutageMeasures, outages: list[Outage]) -> OutageMeasures:
        """A batch from an older checkpoint is solved again if its violations were cut short."""
        if saved.balancing is not None:
            return saved
        if any(len(rows) == _ONCE_LISTED for rows in saved.violations):
            return self._solve(outages)
        slacks = self.state.engine.model.slack_nodes
        return replace(saved, balancing=np.full((len(outages), len(slacks)), np.nan))

    def _solve(self, outages: list[Outage]) -> OutageMeasures:
        [(_, flows)] = self.state.sweep(outages, self.criteria.q_limits)
        return self.measure(flows)

    def measure(self, flows: Flows) -> OutageMeasures:
        model, count = self.state.engine.model, len(flows.converged)
        if self._modelled:
            eigenvalues, weakest = _weakest(model, flows)
        else:
            eigenvalues, weakest = np.full(count, np.nan), np.full(count, -1)
        vm, buses = flows.bus_vm(model), np.append(model.buses, -1)
        (low, at_low), (high, at_high) = _largest(-vm), _largest(vm)
        loading, at_loading = _largest(flows.loading)

        found = Assessment.of(self.criteria.limits, self._parent, flows)
        growth = found.excess - np.fmax(self._parent, 0)[found.column]
        listed = found.new | (found.broken & (growth > self.criteria.listed_growth_pu))
        entries = np.flatnonzero(listed)[np.argsort(-growth[listed], kind="stable")]
        violations: list[list[tuple[Any, ...]]] = [[] for _ in range(count)]
        for entry, new in zip(entries.tolist(), found.new[entries].tolist(), strict=True):
            violations[found.outage[entry]].append((*found.row(entry), new))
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
            "violations": found.total(found.broken).astype(int),
            "new_violations": found.total(found.new).astype(int),
            "severity": np.where(flows.converged, found.total(growth * listed), np.nan),
        }
        return OutageMeasures(columns, violations, found.balancing)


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
    broken, new = columns["violations"] > 0, columns["new_violations"] > 0
    head = outage_rows(outages, columns["converged"], broken, new)
    head.insert(1, "element", [named.element for named in outages])
    head.insert(4, "circuit", [named.circuit for named in outages])
    for name in ("weakest_bus", "min_vm_bus", "max_vm_bus"):
        columns[name] = pd.arrays.IntegerArray(columns[name].astype(np.int64), columns[name] < 0)
    for name in ("violations", "new_violations"):
        columns[name] = pd.arrays.IntegerArray(
            columns[name].astype(np.int64), ~columns["converged"]
        )
    columns["most_loaded"] = np.where(columns["most_loaded"] == "", None, columns["most_loaded"])
    cut = ["cut_load_mw", "cut_generation_mw"]
    return pd.concat([head.drop(columns=cut), pd.DataFrame(columns), head[cut]], axis=1)


def _largest(values: Floats) -> tuple[Floats, np.ndarray]:
    """The largest number in each row and its column; NaN and -1 where there is none."""
    padded = np.full((len(values), values.shape[1] + 1), -np.inf)
    np.fmax(values, -np.inf, out=padded[:, 1:])
    at = padded.argmax(axis=1)
    return np.where(at > 0, padded[np.arange(len(at)), at], np.nan), at - 1
