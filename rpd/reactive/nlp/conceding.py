"""A dispatch where the generators cannot all keep their reactive limits, by a long way.

At the full price of a breach, taps would be set against each other to burn the surplus Mvar, and
Ipopt would take hundreds of steps to find that. So the price is low, and lower still for each
generator that is far past its limit. That leaves the breach with a few of them.
"""

import numpy as np

from rpd.core import progress
from rpd.reactive.incumbent import Incumbent
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.program import CLEAR_BREACH_PU, LocalOptimum, NonlinearProgram
from rpd.reactive.nlp.rounding import nearest_fixed

_PRICES = (1.0, 3.0, 10.0, 30.0)
"""Of the rounds before any step is fixed. Higher ones leave less breach, and cost more loss."""
_HALVING_PU = 0.1
"""The breach that halves a price. Less leaves fewer generators past a limit, and those further."""
_STEPS = 40
"""Of Ipopt in each round but the last. The next round goes on from there anyway."""
_SHARES = (0.4, 0.4, 0.5, 0.5, 0.6, 0.7, 1.0)
"""Of the controls still free, those that each round fixes. More rounds leave less breach."""
_NEARLY_KEPT_PU = 1.0
"""If less is left in all, the full price is tried too. With more, that seldom converges."""
_LAST_ROUNDS = 3
"""Of repricing on whole steps. Each gathers the breach a little more."""


def solve_conceding(program: NonlinearProgram, best: Incumbent) -> bool:
    """Offer what is found to `best`, and say whether Ipopt converged on it."""
    problem, rows = program.problem, program.reactive_rows
    fixed, point = np.full(len(problem.low), np.nan), None

    def reprice(point: LocalOptimum | None, price: float) -> None:
        beyond = 0 if point is None else program.breaches(point)[rows]
        program.set_prices(rows, price / (1 + beyond / _HALVING_PU))

    for done, price in enumerate(_PRICES):
        progress.report("Conceding reactive limits", done, len(_PRICES))
        reprice(point, price)
        point = program.approach(fixed, point, _STEPS)
    assert point is not None
    # Any other limit that is still far out of reach would pull at every rounding.
    hopeless = np.flatnonzero(program.breaches(point) > CLEAR_BREACH_PU)
    program.set_prices(hopeless, _PRICES[-1])

    for done, share in enumerate(_SHARES):
        progress.report("Fixing steps", done, len(_SHARES))
        reprice(point, _PRICES[-1])
        fixed = nearest_fixed(program, point, share)
        point = program.approach(fixed, point, _STEPS)
    found = None
    for _ in range(_LAST_ROUNDS):
        reprice(point, _PRICES[-1])
        if (trial := program.solve(fixed, point)) is None:
            break
        point = found = trial
    best.offer(point.settings)
    if found is not None and 0 < program.breaches(found).sum() < _NEARLY_KEPT_PU:
        program.set_prices(np.append(rows, hopeless), PRICE)
        if (strict := program.solve(fixed, found)) is not None:
            best.offer(strict.settings)
    return found is not None
