"""The rows of a program that keep the linearised limits after outages."""

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.reactive.nlp.builder import OBJECTIVE
from rpd.reactive.nlp.formulas import squared_distance
from rpd.reactive.nlp.formulation import Formulation
from rpd.security.linear_limits import LinearLimits, beside_intact

_RANGE_PU = 0.2
"""In a large network, a tap or bank is damped over its range as a set-point is over this."""
_LINEAR_REACH = 30.0
"""How much further than a voltage an injection may move, in per unit, before the rows mislead."""


def add_outage_rows(
    point: Formulation, linear: LinearLimits, settings: Floats, large: bool
) -> Ints:
    """Add a row for each of `linear`, and its damping of moves away from `settings`."""
    builder, problem, terms = point.builder, point.problem, []
    if large:
        linear, by_vm = beside_intact(linear, problem, problem.criteria.limits, settings)
        terms.append((by_vm.tocoo(), point.vm))
    rows = builder.limit(len(linear.most), -np.inf, linear.most, linear.price)
    for slopes, variables in (*terms, (linear.slopes.tocoo(), point.controls)):
        builder.add(rows[slopes.row], variables[slopes.col], slopes.data)
    moves = builder.evaluate(squared_distance, 1, [point.controls], settings[:, None])
    per_step = _RANGE_PU / np.maximum(problem.high - problem.low, 1)
    damping = linear.damping * np.where(problem.integer, per_step**2 * large, 1)
    if problem.units is not None:
        damping /= np.where(problem.units == 1, 1, _LINEAR_REACH * problem.units) ** 2
    builder.add(OBJECTIVE, moves.outputs[:, 0], damping)
    return rows
