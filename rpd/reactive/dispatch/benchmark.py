"""A network's least loss as the problem on which optimisers are compared."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.flow.evaluator import compile_case
from rpd.flow.operated import as_operated
from rpd.grid.controls import device_controls, each_device
from rpd.io.cases import CaseLike, load_case
from rpd.optimize.problem import Problem
from rpd.reactive.bound.solve import loss_bound
from rpd.reactive.dispatch.methods import NAMES
from rpd.reactive.dispatch.study import dispatch_problem, reactive_dispatch
from rpd.reactive.problem import Goal
from rpd.reactive.verified import verify_dispatch


class ReactiveBenchmark:
    objective = "loss_mw"
    method_names: Sequence[str] = NAMES

    def __init__(self, case: CaseLike, ignore: str | Sequence[str] | None) -> None:
        self._evaluator = as_operated(compile_case(load_case(case).ignoring(ignore))).evaluator
        self._problem = dispatch_problem(self._evaluator, Goal())
        compiled = self._evaluator.case
        self.inputs: dict[str, Any] = {"case": compiled.name, "ignore": sorted(compiled.ignore)}
        self.identity: Any = compiled
        self.notes: Sequence[str] = compiled.notes

    def problem(self) -> Problem:
        return self._problem.for_swarm()

    def decode(self, x: Floats) -> Floats:
        return self._problem.nearest(x)

    def verify(self, settings: Floats) -> tuple[float, bool]:
        verified = verify_dispatch(self._evaluator.reference, self._problem, settings)
        return verified.loss_mw, verified.feasible

    def solve_by(self, method: str, seed: int) -> Floats:
        result = reactive_dispatch(self._evaluator.case, method=method, seed=seed, jobs=1)
        firsts = np.unique_all(device_controls(self._evaluator.controls)).indices
        return result.controls["after"].to_numpy(float)[firsts]

    def bound(self, best: float | None) -> tuple[float | None, str]:
        found = loss_bound(self._evaluator, self._problem.limits, best_loss_mw=best)
        return None if found.loss_mw == math.inf else found.loss_mw, found.note

    def table(self, settings: Floats) -> pd.DataFrame:
        devices = each_device(self._evaluator.controls, settings)
        rows = [(c.quantity, c.element, c.index, c.bus, value) for c, value in devices]
        return pd.DataFrame(rows, columns=["control", "element", "index", "bus", "value"])
