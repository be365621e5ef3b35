"""The bound against brute force on small random networks, each with one quirk."""

import math
import signal
from dataclasses import replace
from functools import cache, partialmethod
from itertools import product

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.core import progress
from rpd.core.clock import Clock
from rpd.flow.evaluator import compile_case
from rpd.flow.limits import Limits
from rpd.flow.points import Points
from rpd.grid.copies import copy_net
from rpd.grid.elements import CONTROL_FLAG
from rpd.reactive.bound import solve
from rpd.reactive.bound.chordal import Cliques
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import ConicProgram
from rpd.reactive.bound.cuts import affordable_taps
from rpd.reactive.bound.solve import loss_bound

TAP = {"tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 3.0}
TAP |= {"tap_side": "hv", "tap_changer_type": "Ratio"}


def line(net, rng, i, j):
    r, x, c = rng.uniform([0.05, 0.2, 0], [0.2, 0.5, 12])
    km = rng.uniform(20, 50) * (net.bus.vn_kv[i] / 110) ** 2
    return pp.create_line_from_parameters(net, i, j, km, r, x, c, max_i_ka=5)


def trafo(net, rng, i, j):
    vk, vkr = rng.uniform([8, 0], [14, 0.8])
    pp.create_transformer_from_parameters(net, i, j, 80, 110, 60, vkr, vk, 30, 0.1, **TAP)


@cache
def empty():
    return pp.create_empty_network(sn_mva=100)


def network(rng):
    """Buses 0 to 2 and buses 3 and 4 are two voltage levels, joined by two transformers."""
    net = copy_net(empty())
    for kv in (110, 110, 110, 60, 60):
        pp.create_bus(net, kv, min_vm_pu=0.93, max_vm_pu=1.07)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 1, rng.uniform(10, 40), min_q_mvar=-40, max_q_mvar=40)
    for i, j in ((0, 1), (1, 2), (0, 2), (3, 4)):
        line(net, rng, i, j)
    trafo(net, rng, 1, 3)
    trafo(net, rng, 2, 4)
    for bus in (2, 3, 4):
        pp.create_load(net, bus, rng.uniform(10, 40), rng.uniform(0, 15))
    pp.create_shunt(net, 4, q_mvar=-rng.uniform(3, 8), step=0, max_step=2)
    return net


def change(table, **cells):
    def apply(net, rng):
        for column, value in cells.items():
            net[table].loc[0, column] = value

    return apply


def tabulated(net, rng):
    net.trafo["tap_dependency_table"] = [True, False]
    net.trafo["id_characteristic_table"] = pd.array([0, None], dtype="Int64")
    columns = {"id_characteristic": 0, "step": range(-2, 3)}
    columns |= {"voltage_ratio": rng.uniform(0.95, 1.05, 5), "angle_deg": rng.uniform(-2, 2, 5)}
    columns |= {"vk_percent": rng.uniform(8, 14, 5), "vkr_percent": rng.uniform(0.2, 1, 5)}
    net["trafo_characteristic_table"] = pd.DataFrame(columns)


def tabulated_bank(net, rng):
    net.shunt["step_dependency_table"] = True
    net.shunt["id_characteristic_table"] = pd.array([0], dtype="Int64")
    net.shunt["step"] = 1
    columns = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-5.0, -7.0], "p_mw": [0.1, 2.0]}
    net["shunt_characteristic_table"] = pd.DataFrame(columns)


def three_windings(net, rng, **tap):
    net.trafo.loc[0, "in_service"] = False
    bus = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_load(net, bus, 5, 2)
    rated = (110, 60, 20, 80, 60, 20, 12, 8, 10, 0.4, 0.3, 0.3, 30, 0.1)
    pp.create_transformer3w_from_parameters(net, 1, 3, bus, *rated, **TAP | tap)
    return bus


def open_switches(net, rng):
    pp.create_switch(net, three_windings(net, rng), 0, "t3", closed=False)
    pp.create_switch(net, 2, line(net, rng, 0, 2), "l", closed=False)


def line_across_a_closed_switch(net, rng):
    bus = pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_switch(net, 2, bus, "b")
    line(net, rng, 2, bus)


def negative_resistances(net, rng):
    loaded, idle = (pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1) for _ in range(2))
    pp.create_load(net, loaded, 5, 2)
    for bus in (loaded, idle):
        pp.create_impedance(net, 0, bus, -0.004, 0.008, 100)


def second_slack(net, rng):
    net.gen["in_service"] = False
    pp.create_ext_grid(net, 2, va_degree=-1.5)


def island(net, rng):
    first, second = (pp.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.05) for _ in range(2))
    net.gen["in_service"] = False
    pp.create_ext_grid(net, first, va_degree=120)
    pp.create_load(net, second, 30, 10)
    line(net, rng, first, second)


def reactive_control(net, rng):
    unit = pp.create_sgen(net, 3, 5, q_mvar=2, scaling=0.7, min_q_mvar=-3, max_q_mvar=6)
    net.sgen.loc[unit, CONTROL_FLAG] = 1.0


def voltage_dependent_loads(net, rng):
    for column in ("const_i_p", "const_i_q", "const_z_p", "const_z_q"):
        net.load[f"{column}_percent"] = rng.uniform(20, 50, 3)


QUIRKS = {
    "plain": lambda net, rng: None,
    "low-side tap": change("trafo", tap_side="lv"),
    "phase shifter": change(
        "trafo", tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=2.0
    ),
    "oblique tap": change("trafo", tap_step_degree=60.0),
    "tabulated tap": tabulated,
    "parallel transformers": change("trafo", hv_bus=2, lv_bus=4),
    "transformers at one bus": change("trafo", hv_bus=2),
    "three windings": three_windings,
    "tap at the star point": lambda net, rng: three_windings(
        net, rng, tap_side="mv", tap_at_star_point=True, tap_step_degree=0.0
    ),
    "open switches": open_switches,
    "line across a closed switch": line_across_a_closed_switch,
    "negative resistances": negative_resistances,
    "second slack": second_slack,
    "island": island,
    "fixed voltage": change("gen", **{CONTROL_FLAG: 0.0, "vm_pu": 1.01}),
    "reactive control": reactive_control,
    "voltage-dependent loads": voltage_dependent_loads,
    "lossy bank": change("shunt", p_mw=0.5),
    "tabulated bank": tabulated_bank,
    "extended ward": lambda net, rng: pp.create_xward(net, 3, 4, 1, 2, 1, 6, 20, 1.02),
    "dc line": lambda net, rng: pp.create_dcline(net, 0, 1, 10, 2, 0.3, 1.0, 1.0),
    "asymmetric impedance": lambda net, rng: pp.create_impedance(
        net, 0, 2, 0.03, 0.1, 100, rtf_pu=0.035, xtf_pu=0.11
    ),
    "ratings in MVA": lambda net, rng: net.line.insert(0, "rating_is_mva", True),
}


def compiled(net):
    evaluator = compile_case(rpd.load_case(net))
    assert evaluator.mismatch is None
    return evaluator, Limits.of(evaluator.case, evaluator.model)


@cache
def example(quirk, seed=0):
    """A network, its limits, and its flows at all steps on a grid of the other controls."""
    rng = np.random.default_rng([seed, *quirk.encode()])
    net = network(rng)
    QUIRKS[quirk](net, rng)
    evaluator, limits = compiled(net)
    axes = [
        c.positions if c.integer else np.linspace(c.low, c.high, 21 if c.element != "sgen" else 3)
        for c in evaluator.controls
    ]
    settings = np.array(list(product(*axes)))
    return evaluator, limits, settings, evaluator.fast.solve(Points(settings=settings))


def least_loss(limits, flows):
    return flows.loss_mw[limits.violation(flows) == 0].min()


def changed(limits, kind, **bounds):
    return replace(limits, **{kind: replace(getattr(limits, kind), **bounds)})


def some_feasible(limits, flows, count):
    return np.random.default_rng(0).choice(np.flatnonzero(limits.violation(flows) == 0), count)


@pytest.mark.parametrize("quirk", QUIRKS)
def test_the_bound_is_just_below_the_optimum(quirk):
    evaluator, limits, settings, flows = example(quirk)
    best = np.where(limits.violation(flows) == 0, flows.loss_mw, np.inf).argmin()
    by_pandapower = evaluator.reference.solve(Points(settings=settings[[best]])).loss_mw[0]
    assert 0.9 * by_pandapower <= loss_bound(evaluator, limits).loss_mw <= by_pandapower


@pytest.mark.parametrize("quirk", QUIRKS)
def test_limits_drawn_closely_round_a_dispatch_keep_it(quirk):
    evaluator, limits, _, flows = example(quirk)
    for point in some_feasible(limits, flows, 2):
        vm = flows.vm[point, evaluator.model.bus_node]
        close = changed(limits, "voltage", low=vm - 1e-4, high=vm + 1e-4)
        close = changed(close, "rating", high=flows.loading[point])
        loss = flows.loss_mw[point]
        assert 0.97 * loss <= loss_bound(evaluator, close).loss_mw <= loss


@pytest.mark.parametrize("quirk", QUIRKS)
def test_no_feasible_voltages_are_cut_off(quirk):
    """Seen from random directions, as the loss looks from only one."""
    evaluator, limits, _, flows = example(quirk)
    circuit = Circuit.of(evaluator, limits, may_stay=False)
    *_, (_, relaxation) = solve._relaxations(circuit)
    v, (i, j) = flows.voltage[limits.violation(flows) == 0], circuit.edges().T
    assert (circuit.low <= abs(v) + 1e-12).all()
    assert (abs(v) <= circuit.high + 1e-12).all()
    for weights in np.random.default_rng(0).normal(size=(2, len(i), 2)) @ [1, 1j]:
        objective = (relaxation.w(i, j) * weights).real.summed(np.zeros_like(i), 1)
        least = ((v[:, i] * v[:, j].conj()) @ weights).real.min()
        assert -math.inf < relaxation.program.minimise(objective).bound <= least


@pytest.mark.parametrize("quirk", QUIRKS)
def test_the_ranges_that_ratings_imply_hold_the_voltages(quirk):
    evaluator, limits, _, flows = example(quirk)
    for point in some_feasible(limits, flows, 2):
        vm = flows.vm[point, evaluator.model.bus_node]
        close = changed(limits, "voltage", low=vm, high=vm)
        close = changed(close, "rating", high=flows.loading[point])
        *_, (_, relaxation) = solve._relaxations(Circuit.of(evaluator, close, may_stay=False))
        i, j = relaxation.circuit.edges().T
        least = (
            relaxation.w(i, j).real.widened(len(relaxation.program.low)) @ relaxation.program.low
        )
        v = flows.voltage[point]
        assert (least <= (v[i] * v[j].conj()).real).all()
        assert least.max() > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_triangles_bound_a_dense_network_with_a_short_line(monkeypatch, seed):
    def dense(net, rng):
        pp.create_impedance(net, 0, 3, -0.004, 0.4, 100)
        pp.create_impedance(net, 0, 4, 0.05, 0.4, 100)
        pp.create_impedance(net, 1, 2, 1e-5, 1e-4, 1000)

    monkeypatch.setitem(QUIRKS, "dense", dense)
    monkeypatch.setattr(solve, "_CLIQUE_WORK", 0)
    evaluator, limits, _, flows = example("dense", seed)
    bound, least = loss_bound(evaluator, limits), least_loss(limits, flows)
    assert bound.method == "soc with cliques of up to 3 nodes and tap cuts"
    assert 0.9 * least <= bound.loss_mw <= least


def test_taps_in_loops_get_their_cuts_first():
    net = network(np.random.default_rng(0))
    end = pp.create_bus(net, 60, min_vm_pu=0.9, max_vm_pu=1.1)
    trafo(net, np.random.default_rng(1), 0, end)
    circuit = Circuit.of(*compiled(net), may_stay=False)
    edges = circuit.edges()
    cliques = Cliques.by_elimination(edges, circuit.admittances(edges), split=True)
    last = circuit.taps.place[affordable_taps(circuit, cliques, 1000)[-1]]
    assert circuit.model.bus_node[end] in circuit.model.ends[last]


@pytest.mark.parametrize("tolerance", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_a_sloppy_solver_gives_a_safe_bound(monkeypatch, seed, tolerance):
    monkeypatch.setattr(
        ConicProgram, "minimise", partialmethod(ConicProgram.minimise, tolerance=tolerance)
    )
    evaluator, limits, _, flows = example("plain", seed)
    assert loss_bound(evaluator, limits).loss_mw <= least_loss(limits, flows)


@pytest.mark.parametrize("quirk", ["plain", "ratings in MVA"])
def test_a_binding_rating_raises_the_bound(quirk):
    evaluator, limits, _, flows = example(quirk)
    feasible = np.flatnonzero(limits.violation(flows) == 0)
    best = feasible[flows.loss_mw[feasible].argmin()]
    loading_max = limits.rating.high.copy()
    least = flows.loading[feasible, :4].min(axis=0)
    k = (flows.loading[best, :4] / least).argmax()
    loading_max[k] = 1.01 * least[k]
    rated = changed(limits, "rating", high=loading_max)
    free = loss_bound(evaluator, limits).loss_mw
    assert 1.0005 * free < loss_bound(evaluator, rated).loss_mw <= least_loss(rated, flows)


def test_a_binding_reactive_limit_raises_the_bound():
    net = network(np.random.default_rng(0))
    net.gen["max_q_mvar"] = -20.0
    evaluator, limits = compiled(net)
    ignored = Limits.of(evaluator.case.ignoring("q-limits"), evaluator.model)
    assert loss_bound(evaluator, limits).loss_mw > 1.1 * loss_bound(evaluator, ignored).loss_mw


def test_a_setting_out_of_range_counts_only_if_it_may_stay():
    net = network(np.random.default_rng(0))
    net.shunt.loc[0, ["q_mvar", "step", "max_step"]] = -3.0, 5, 1
    net.trafo.loc[0, ["tap_pos", "tap_min"]] = 0, 2
    net.ext_grid["vm_pu"] = net.gen["vm_pu"] = 1.06
    evaluator, limits = compiled(net)
    present = evaluator.reference.solve(Points())
    assert limits.violation(present)[0] == 0
    staying, moving = (loss_bound(evaluator, limits, may_stay=b).loss_mw for b in (True, False))
    assert staying <= present.loss_mw[0] < moving


@pytest.mark.parametrize("quirk", ["plain", "fixed voltage"])
def test_limits_that_nothing_meets_are_proved_so(quirk):
    evaluator, limits, *_ = example(quirk)
    vm_min, vm_max = np.array([0.9, 0.9, 1.05, 0.9, 0.9]), np.array([0.95, 0.95, 1.1, 1.1, 1.1])
    bound = loss_bound(evaluator, changed(limits, "voltage", low=vm_min, high=vm_max))
    assert bound.loss_mw == math.inf
    assert "no dispatch" in bound.note


def test_no_bound_says_why():
    evaluator, limits, *_ = example("plain")
    for bound, reason in (
        (loss_bound(replace(evaluator, mismatch="it has an svc"), limits), "it has an svc"),
        (
            loss_bound(evaluator, changed(limits, "voltage", high=np.full(5, np.inf))),
            "bus 0 has no finite",
        ),
        (loss_bound(evaluator, limits, clock=Clock(0)), "stopped too early"),
    ):
        assert bound.loss_mw is None
        assert reason in bound.note


def test_ctrl_c_keeps_the_bound_in_hand():
    evaluator, limits, *_ = example("plain")
    iterations = []

    def interrupt_the_second_solve(stage, done, total):
        iterations.append(done)
        if iterations.count(2) == 2 and done == 2:
            signal.raise_signal(signal.SIGINT)

    with progress.listening(interrupt_the_second_solve):
        bound = loss_bound(evaluator, limits)
    assert bound.method == "soc"
    assert "stopped early" in bound.note
    assert 0 < bound.loss_mw < loss_bound(evaluator, limits).loss_mw


def test_a_network_of_one_node_loses_nothing():
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 20))
    pp.create_load(net, pp.create_bus(net, 20), 1.0)
    pp.create_switch(net, 0, 1, "b")
    line(net, np.random.default_rng(0), 0, 1)
    assert loss_bound(*compiled(net)).loss_mw == pytest.approx(0, abs=1e-6)


def test_the_bound_of_a_feeder_is_its_loss():
    evaluator, limits = compiled("feeder69")
    loss = evaluator.reference.solve(Points()).loss_mw[0]
    assert 0.9999 * loss <= loss_bound(evaluator, limits).loss_mw <= loss


@pytest.mark.parametrize(
    ("name", "best_known", "gap"),
    [
        ("ieee14-orpd", 12.2643, 0.001),
        ("ieee30-orpd", 4.8424, 0.002),
        ("ieee57-orpd", 22.1651, 0.004),
        ("ieee118-orpd", 105.6296, 0.004),
    ],
)
def test_gaps_to_the_best_known_dispatches(name, best_known, gap):
    bound = loss_bound(*compiled(name))
    assert (bound.method, bound.note) == ("sdp with tap cuts", "")
    assert (1 - gap) * best_known <= bound.loss_mw <= best_known


def test_less_work_gives_weaker_bounds_and_equal_work_equal_ones(monkeypatch):
    case = compiled("ieee30-orpd")
    full = loss_bound(*case)
    assert loss_bound(*case) == full
    monkeypatch.setattr(solve, "_CUT_BLOCKS", 0)
    whole = loss_bound(*case)
    monkeypatch.setattr(solve, "_CLIQUE_WORK", 0)
    bounds = [loss_bound(*case, best_loss_mw=1.0), loss_bound(*case), whole]
    assert [b.method for b in bounds] == ["soc", "soc with cliques of up to 3 nodes", "sdp"]
    assert bounds[0].loss_mw < bounds[1].loss_mw < bounds[2].loss_mw < full.loss_mw


def test_a_bound_that_meets_the_best_loss_is_not_tightened():
    evaluator, limits, *_ = example("plain")
    full = loss_bound(evaluator, limits)
    quick = loss_bound(evaluator, limits, best_loss_mw=full.loss_mw / 2)
    assert quick.method == "soc"
    assert quick.loss_mw < full.loss_mw
