"""What each binding limit costs, from the multipliers of the program at the final steps."""

from contextlib import suppress

import numpy as np
import pandas as pd

from rpd.core.clock import Stopped
from rpd.reactive.dispatch.methods import Method
from rpd.reactive.nlp.prices import Prices
from rpd.reactive.nlp.program import NonlinearProgram
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch

_SAME_OBJECTIVE = 1e-5
"""Settings this near an optimum, relatively, get its prices. More would price a swarm's guess."""


def binding_limits(
    problem: DispatchProblem, searched: DispatchProblem, best: VerifiedDispatch, method: Method
) -> pd.DataFrame:
    """With `price`: the objective that one unit more of room saves; NaN where it is not known.

    `searched` is the problem that `best` solves, which may have room for inherited overloads.
    """
    table, columns = problem.limits.binding(best.flows), problem.limits.binding_columns(best.flows)
    kept = columns.size and searched.limits.violations(best.flows).empty
    prices = prices_at(searched, best, method) if kept and method.program else None
    return table.assign(price=np.nan if prices is None else prices.by_column[columns])


def prices_at(problem: DispatchProblem, best: VerifiedDispatch, method: Method) -> Prices | None:
    known = [one for own, found in method.prices if own is problem for one in found]
    fixed_mw = problem.goal.loss * problem.model.fixed_loss_mw  # the program leaves it out

    def near() -> list[Prices]:
        room = _SAME_OBJECTIVE * max(abs(best.objective), problem.goal.size or 1e-3)
        return [one for one in known if abs(one.objective + fixed_mw - best.objective) <= room]

    if not near() and not method.clock.expired():
        with suppress(Stopped):
            program = NonlinearProgram.of(problem, best.settings, method.clock)
            point = program.solve(np.where(problem.integer, best.settings, np.nan))
            if point is not None and point.breach == 0:
                known.append(program.prices(point))
                method.prices.append((problem, known[-1:]))
    distances = [(np.abs(one.settings - best.settings).sum(), one) for one in near()]
    return min(distances, key=lambda pair: pair[0])[1] if distances else None
