"""The program's derivatives, the slopes of its cuts and the tableau, against second opinions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from rpd.core.clock import Clock
from rpd.flow.outages import Topology
from rpd.flow.points import Points
from rpd.flow.slopes import limit_slopes
from rpd.reactive.nlp.builder import Builder
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.ipopt import Ipopt
from rpd.reactive.nlp.tableau import Tableau
from rpd.reactive.nlp.whole import Whole
from rpd.reactive.problem import DispatchProblem, Goal
from tests.flow import plain


@pytest.mark.parametrize("seed", range(3))
def test_the_derivatives_match_finite_differences(seed):
    problem = DispatchProblem.of(plain.compiled(plain.random_network(seed)))
    problem = replace(problem, goal=Goal(deviation=1.0, stability=1.0))
    builder, rng = Builder(), np.random.default_rng(seed)
    Formulation(builder, problem, problem.nearest(problem.present))
    whole = Whole(builder)
    functions, data = whole.functions, whole.functions.data()
    x = whole.start + rng.normal(0, 0.01, len(whole.start))
    step, weights = rng.normal(0, 1e-6, len(x)), rng.normal(size=len(whole.low))
    ahead, behind = x + step * whole.unit, x - step * whole.unit
    jacobian, upper = functions.jacobian(x, data), functions.hessian(x, data, weights)
    change = whole.values(ahead) - whole.values(behind)
    np.testing.assert_allclose(2 * jacobian @ step, change, 1e-5, 1e-11)
    pull = (functions.jacobian(ahead, data) - functions.jacobian(behind, data)).T @ weights
    hessian = upper + upper.T - sparse.diags_array(upper.diagonal())
    np.testing.assert_allclose(2 * hessian @ step, pull, 1e-5, 1e-9)

    # casadi's own evaluation, which Ipopt gets, has no part in those.
    ipopt, size, per_unit = Ipopt(whole, 1.0, Clock()), len(x), np.diag(1 / whole.unit)
    with_slacks = np.pad(x, (0, len(ipopt.bounds(x, x)[0]) - size))
    gradient, rows, of_rows = ipopt.first_derivatives(with_slacks)
    np.testing.assert_allclose(rows, whole.values(x)[1:], atol=1e-10)
    theirs = np.vstack([gradient, of_rows.toarray()])[:, :size]
    np.testing.assert_allclose(theirs, jacobian @ per_unit, atol=1e-9)
    theirs = ipopt.hessian(with_slacks, weights[1:] / weights[0]).toarray()[:size, :size]
    np.testing.assert_allclose(theirs * weights[0], per_unit @ hessian @ per_unit, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("element", ["line", "gen", "trafo"])
def test_the_slopes_after_an_outage_match_finite_differences(seed, element):
    net = plain.random_network(seed)
    net.trafo["tap_step_percent"], net.shunt["q_mvar"] = 0.001, -0.001  # a step is almost nothing
    net.line["rating_is_mva"] = net.line.index % 2 == 0
    evaluator = plain.compiled(net)
    problem, outage = (
        DispatchProblem.of(evaluator),
        Topology(evaluator.model).outage([(element, 0)]),
    )
    settings, steps = problem.present, np.where(problem.integer, 1, 1e-6)

    def solved(rows):
        return evaluator.fast.solve(Points(settings=rows, outages=[outage]))

    flows = solved(settings[None])
    excess = problem.limits.excess(flows)[0]
    columns = np.flatnonzero(np.isfinite(excess) & (excess > -0.999))
    moved = problem.limits.excess(solved(settings + np.diag(steps)))
    slopes = limit_slopes(problem.limits, evaluator.fast.effects, flows, settings, columns)
    np.testing.assert_allclose(
        slopes * steps, (moved[:, columns] - excess[..., columns]).T, 1e-2, 2e-8
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_tableau_follows_the_optimum_of_an_elastic_quadratic_program(seed):
    rng, size, limits, price = np.random.default_rng(seed), 5, 9, 3.0
    root = rng.normal(size=(size, size))
    hessian = root @ root.T + np.eye(size)
    coordinates = np.vstack([np.eye(size)[:3], rng.normal(size=(limits, size))])
    high = np.append(np.full(3, 50.0), rng.uniform(0.1, 1, limits))
    compliance = coordinates @ np.linalg.solve(hessian, coordinates.T)
    zero, bounds = np.zeros(len(high)), (-high, high, np.full(len(high), price))
    tableau = Tableau(compliance, zero, zero, bounds, zero > 0)

    def least(fixed):
        def room(z):
            values = coordinates @ z[:size]
            return np.concatenate([high + z[size:] - values, high + z[size:] + values])

        box = [(fixed.get(k), fixed.get(k)) for k in range(size)] + [(0, None)] * len(high)
        return minimize(
            lambda z: z[:size] @ hessian @ z[:size] / 2 + price * z[size:].sum(),
            np.zeros(size + len(high)),
            method="SLSQP",
            bounds=box,
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-12, "maxiter": 500},
        ).fun

    fixed, cost = {}, 0.0
    for move in range(60):  # enough pivots for some to be applied to the matrix
        k, target = int(rng.integers(3)), float(rng.normal())
        with tableau.trial():
            tableau.move((k + 1) % 3, 1.0)
        fixed[k], cost = target, cost + tableau.move(k, target)
        if move in (0, 1, 59):
            assert cost == pytest.approx(least(fixed), rel=1e-4, abs=1e-4)
