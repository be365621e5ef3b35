"""The network at a schedule's hardest steps, for the map of its report."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from rpd.core.arrays import Floats
from rpd.flow.evaluator import Evaluator
from rpd.flow.states import solved_sketch
from rpd.reactive.problem import DispatchProblem


def hardest_steps(
    evaluator: Evaluator,
    problems: Sequence[DispatchProblem],
    settings: Floats,
    steps: pd.DataFrame,
    violations: pd.DataFrame,
) -> dict[str, Any]:
    """The network's sketch, with the state at each of the hardest steps, by the step's number."""
    chosen = [steps.loss_mw.idxmax(), steps.min_vm_pu.idxmin(), steps.max_vm_pu.idxmax()]
    if len(violations):
        chosen.insert(0, violations.step[violations.excess_pu.idxmax()])
    points = {
        str(t): evaluator.engine.solve(problems[t].points(settings[t][None]), retry=True)
        for t in dict.fromkeys(map(int, chosen))
    }
    return solved_sketch(evaluator.case.net, evaluator.model, **points)
