import numpy as np
import pandapower as pp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.flow.evaluator import compile_case
from rpd.flow.jacobian import Equations
from rpd.flow.points import Points
from rpd.security.outage_list import resolve_outages
from rpd.stability import spectrum
from rpd.stability.eigen import (
    critical_eigenvalues,
    critical_modes,
    nearest_bus_nodes,
    right_modes,
    sensitivities,
)
from tests.stability import nets


def solved(case, outages=None):
    evaluator = compile_case(rpd.load_case(case), controls=False)
    named = outages and [one.outage for one in resolve_outages(evaluator, outages)]
    return evaluator, evaluator.fast.solve(Points(outages=named), retry=True)


def reduced(model, flows, point=0):
    """J_R by its definition, and its nodes."""
    equations = Equations.of(model, flows.batch, point)
    j, n = equations.jacobian(flows.voltage[point]).toarray(), len(equations.angle_nodes)
    return j[n:, n:] - j[n:, :n] @ np.linalg.solve(j[:n, :n], j[:n, n:]), equations.vm_nodes


def check(case, outages="all"):
    evaluator, flows = solved(case, outages)
    values, nodes = critical_modes(evaluator.model, flows)
    np.testing.assert_allclose(critical_eigenvalues(evaluator.model, flows), values)
    assert np.isnan(values[~flows.converged]).all()
    for point in np.flatnonzero(flows.converged):
        matrix, pq = reduced(evaluator.model, flows, point)
        if not pq.size:
            assert np.isnan(values[point])
            continue
        all_values, right = np.linalg.eig(matrix)
        k = np.abs(all_values).argmin()
        assert values[point] == pytest.approx(all_values[k].real * evaluator.model.base_mva / 100)
        shares = (right[:, k] * np.linalg.inv(right)[k]).real
        shares = np.bincount(nearest_bus_nodes(evaluator.model)[pq], shares)
        assert shares[nodes[point]] == pytest.approx(shares.max(), abs=1e-6)
    return values


def test_the_jacobian_against_finite_differences():
    net = nets.quirky()
    net.load.const_i_p_percent, net.load.const_z_q_percent, net.load.const_i_q_percent = 30, 40, 20
    evaluator, flows = solved(net)
    equations, v = Equations.of(evaluator.model, flows.batch), flows.voltage[0]
    jacobian = equations.jacobian(v).toarray()

    def mismatch(step):
        return equations.select(equations.surplus(equations.moved(v, step)))

    steps = 1e-6 * np.eye(len(jacobian))
    numeric = np.array([mismatch(step) - mismatch(-step) for step in steps]).T / 2e-6
    np.testing.assert_allclose(jacobian, numeric, atol=1e-6)
    check(net)


@pytest.mark.parametrize("case", ["ieee57", "feeder33"])
def test_every_outage_against_the_dense_matrix(case):
    check(case)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.integers(4, 30))
def test_random_networks(seed, count):
    check(nets.mesh(seed, count))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("sign", [1, -1])
def test_close_eigenvalues_of_either_sign(gap, sign):
    net = nets.grid([0, 1, 2])
    nets.line(net, 0, 1, 0.5)
    nets.line(net, 0, 2, sign * 0.5 * (1 + gap))
    assert check(net, None) == pytest.approx(sign * 2 / (1 + gap), rel=1e-8)


def ring_with_a_complex_pair():
    """Unequal impedances in the two directions make J_R turn round the ring."""
    net = nets.grid([0, 1, 2, 3])
    for bus in (1, 2, 3):
        nets.line(net, 0, bus, 0.1)
        pp.create_impedance(net, bus, bus % 3 + 1, 0, -0.4, 100, rtf_pu=0, xtf_pu=-2)
    return net


def test_a_complex_pair_nearest_zero():
    check(ring_with_a_complex_pair(), None)
    result = rpd.modal_analysis(ring_with_a_complex_pair())
    first, second, _ = result.modes
    assert (first.eigenvalue, first.imaginary) == pytest.approx((5.5, np.sqrt(3)))
    assert second.imaginary == pytest.approx(-first.imaginary)
    assert first.remark == "complex"
    assert any("complex pair" in note for note in result.notes)


def test_a_point_does_not_depend_on_its_neighbours():
    evaluator, flows = solved("ieee30", "all")
    _, alone = solved("ieee30", "line 9")
    together = critical_eigenvalues(evaluator.model, flows)
    assert together[9] == critical_eigenvalues(evaluator.model, alone)[0]


@pytest.mark.parametrize("case", ["ieee14", "ieee300"])
def test_right_modes_and_sensitivities(case):
    evaluator, flows = solved(case)
    model, v = evaluator.model, flows.voltage[0]
    equations, (matrix, pq) = Equations.of(model, flows.batch), reduced(model, flows)
    values, vectors = right_modes(equations, v, 3)
    assert values == pytest.approx(sorted(np.linalg.eigvals(matrix), key=abs)[:3])
    on_vm = np.arange(len(vectors))[:, None] >= len(equations.angle_nodes)
    np.testing.assert_allclose(equations.jacobian(v) @ vectors, on_vm * vectors * values, atol=1e-9)
    ours = sensitivities(model, flows)
    np.testing.assert_allclose(ours[pq], np.diag(np.linalg.inv(matrix)) / 100)


def with_series_capacitors():
    net = nets.mesh(3, 120)
    net.load.scaling = 0.1
    for k, (a, b) in enumerate(net.line[["from_bus", "to_bus"]].to_numpy()[:7]):
        middle = pp.create_bus(net, nets.KV)
        nets.line(net, a, middle, 0.4)
        nets.line(net, middle, b, -0.2 / 3**k)
    return net


@pytest.mark.parametrize(
    ("make", "negatives"), [(lambda: "ieee300", 1), (with_series_capacitors, 7)]
)
def test_the_sparse_path_finds_what_the_dense_one_does(make, negatives, monkeypatch):
    evaluator, flows = solved(make())
    matrix = spectrum.ReducedJacobian(Equations.of(evaluator.model, flows.batch), flows.voltage[0])
    dense = matrix.modes(6, negative=True)
    monkeypatch.setattr(spectrum, "DENSE_UP_TO", 0)
    found = matrix.modes(6, negative=True)
    assert (dense.values.real < 0).sum() == negatives
    np.testing.assert_allclose(found.values, dense.values, rtol=1e-8)
    np.testing.assert_allclose(found.participation, dense.participation, atol=1e-6)
