"""The goal of a formulation: loss, deviation, the critical eigenvalue, and any other terms."""

from typing import TYPE_CHECKING

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.jacobian import Equations
from rpd.flow.model import PQ, Flows
from rpd.reactive.nlp import formulas
from rpd.reactive.nlp.builder import OBJECTIVE, PRICE
from rpd.reactive.nlp.regulation import plant_shares
from rpd.stability.eigen import BASE_MVA, right_modes

if TYPE_CHECKING:
    from rpd.reactive.nlp.formulation import Formulation

_TRACKED_MODES = 3
"""The number of modes followed, in case another becomes critical. Each repeats the equations."""


def add_objective(point: "Formulation", flows: Flows) -> None:
    goal, model = point.problem.goal, point.model
    for elements in point.elements:
        counted = np.flatnonzero(model.counted[elements.branches])
        active = elements.terms.outputs[counted, 0::2]
        point.builder.add(OBJECTIVE, active, goal.loss * model.base_mva)
    for term in goal.terms:
        term.formulate(point)
    if goal.needs_deviation:
        _deviation(point)
    if goal.needs_eigenvalue and flows.converged[0]:
        _eigenvalue(point, flows)


def _deviation(point: "Formulation") -> None:
    nodes, builder, goal = point.problem.load_nodes, point.builder, point.problem.goal
    gap = builder.variable(np.full(len(nodes), 0.05))
    for sign in (1, -1):
        rows = builder.require(len(nodes), sign, np.inf)
        builder.add(rows, gap)
        builder.add(rows, point.vm[nodes], sign)
    if goal.max_deviation is not None:
        builder.add(builder.limit(1, -np.inf, goal.max_deviation, PRICE), gap)
    builder.add(OBJECTIVE, gap, goal.deviation)


def _eigenvalue(point: "Formulation", flows: Flows) -> None:
    """Add a variable that is at most each of the lowest eigenvalues, with its limit and weight."""
    builder, goal = point.builder, point.problem.goal
    equations = Equations.of(point.model, flows.batch)
    values, vectors = right_modes(equations, flows.voltage[0], _TRACKED_MODES)
    tracked = np.flatnonzero((values.real > 0) & (np.abs(values.imag) < 1e-9))
    if not tracked.size:
        return
    scale = point.model.base_mva / BASE_MVA
    lowest = builder.variable(values[tracked[:1]].real * scale)
    for k in tracked:
        value = _mode(point, flows.batch.kind[0], equations, values[k].real, vectors[:, k].real)
        builder.add(builder.require(1, 0.0, np.inf), [value[0], lowest[0]], [scale, -1])
    if goal.min_eigenvalue is not None:
        allowed = point.problem.allowance.eigenvalue_shortfall if point.problem.allowance else 0
        builder.add(builder.limit(1, goal.min_eigenvalue - allowed, np.inf, PRICE), lowest)
        if allowed:
            point.eigenvalue_rows = builder.limit(1, goal.min_eigenvalue, np.inf, PRICE)
            builder.add(point.eigenvalue_rows, lowest)
    builder.add(OBJECTIVE, lowest, -goal.stability)


def _mode(
    point: "Formulation", kind: Ints, equations: Equations, start: float, vector: Floats
) -> Ints:
    """A variable for one eigenvalue, tied to the state by the equations J u = value [0; u_vm]."""
    builder, floating, size = point.builder, equations.vm_nodes, point.model.size
    value = builder.variable([start])
    state = np.full(2 * size, builder.variable([0.0], 0.0, 0.0))
    state[equations.unknowns] = builder.variable(vector)
    va, vm = np.split(state, 2)
    p_rows, q_rows = point.equations(np.zeros(size, complex), kind)
    zeros = np.zeros(size)
    share_rows = plant_shares(builder, point.model, point.base, zeros, zeros, zeros.astype(bool))
    if (stopped := share_rows[(kind == PQ) & (share_rows >= 0)]).size:
        builder.add(stopped, builder.variable(np.zeros(len(stopped))))  # they keep no share
    for elements in point.elements:
        terms, direction = elements.terms, point.at(elements.nodes, vm, va)
        formula = formulas.change(terms.formula, len(direction))
        variables, width = [*terms.variables.T, *direction], terms.outputs.shape[1]
        changes = builder.evaluate(formula, width, variables, terms.data).outputs
        point.send(changes, elements.nodes, p_rows, q_rows, share_rows)
    stretched = builder.evaluate(formulas.product, 1, [value.repeat(len(floating)), vm[floating]])
    builder.add(q_rows[floating], stretched.outputs[:, 0], -point.per_unit)
    squares = builder.evaluate(formulas.product, 1, [vm[floating], vm[floating]])
    builder.add(builder.require(1, 1.0, 1.0), squares.outputs)
    return value
