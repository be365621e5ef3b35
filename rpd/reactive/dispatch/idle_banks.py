"""Banks that change neither a voltage nor the loss, which a search leaves at any step."""

from dataclasses import replace

import numpy as np

from rpd.core.notes import Info
from rpd.errors import listed
from rpd.flow.evaluator import Evaluator
from rpd.flow.model import PQ
from rpd.optimize.search import Solution
from rpd.reactive.problem import DispatchProblem


def leave_idle_banks(
    evaluator: Evaluator, problem: DispatchProblem, solutions: list[Solution], notes: list[str]
) -> list[Solution]:
    """The solutions with such banks back at their present steps. A note names the banks."""
    banks = problem.fast.effects.shunts
    held = problem.model.base.kind[0, banks.place] != PQ
    absorbed = held & ~banks.admittances.real.any(axis=1) & (not evaluator.mismatch)
    absorbed &= ~np.isin(banks.place, problem.limits.reactive.nodes)
    absorbed &= ~np.isin(banks.place, problem.model.remote.plants)  # it shifts their shares
    idle = banks.control[absorbed | ~banks.admittances.any(axis=1)]
    if not idle.size or any(solution.violation for solution in solutions):
        return solutions
    names = listed((evaluator.controls[k].name for k in idle), 4)
    notes.append(Info(f"These banks change neither a voltage nor the loss: {names}."))
    staying = np.isin(np.arange(len(problem.low)), idle)
    rest = problem.resting
    return [replace(solution, x=np.where(staying, rest, solution.x)) for solution in solutions]
