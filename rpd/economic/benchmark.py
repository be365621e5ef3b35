"""An economic dispatch as the problem on which optimisers are compared."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.result import plain
from rpd.economic.exact import ProvedOptimum
from rpd.economic.options import ModelOptions
from rpd.economic.problem import formulate
from rpd.economic.reader import load_system, model_inputs
from rpd.economic.results import costed_fields
from rpd.economic.system import BALANCE_MW
from rpd.io.tables.table import TableSource
from rpd.optimize.methods import METHODS
from rpd.optimize.problem import Problem


class EconomicBenchmark:
    objective = "cost"
    method_names: Sequence[str] = (*METHODS, "exact")
    notes: Sequence[str] = ()

    def __init__(self, system: TableSource, demand: float | None, options: ModelOptions) -> None:
        model = load_system(system, options)
        self._task = formulate(model, demand)
        self.inputs = {"case": plain(system), "demand": self._task.demand, **model_inputs(options)}
        self.identity: Any = repr((model.units, plain(model.losses)))

    def problem(self) -> Problem:
        return self._task.problem

    def decode(self, x: Floats) -> Floats:
        return self._task.decode(x)

    def verify(self, settings: Floats) -> tuple[float, bool]:
        fields = costed_fields(self._task.system, self._task.demand, settings)
        return fields["cost"], bool(abs(fields["balance_error_mw"]) <= BALANCE_MW)

    def solve_by(self, method: str, seed: int) -> Floats:
        found = self._optimum.p
        return np.full(len(self._task.system.units), np.nan) if found is None else found

    def bound(self, best: float | None) -> tuple[float | None, str]:
        weak = "The exact search ended before it closed its gap; the bound holds but may be weak."
        stopped = self._optimum.stop in ("effort", "interrupt")
        return self._optimum.lower_bound, weak if stopped else ""

    def table(self, settings: Floats) -> pd.DataFrame:
        fields = costed_fields(self._task.system, self._task.demand, settings)
        return fields["units"][["unit", "p_mw"]]

    @cached_property
    def _optimum(self) -> ProvedOptimum:
        return self._task.optimum()
