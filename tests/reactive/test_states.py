"""Programs that hold several states with shared controls, against `runpp` and closed forms."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.core.clock import Clock
from rpd.flow.evaluator import compile_case
from rpd.flow.operated import as_operated
from rpd.flow.points import Points, Scaling
from rpd.grid.copies import copy_net
from rpd.reactive.active.case import with_generation
from rpd.reactive.nlp.builder import OBJECTIVE, Builder
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.program import NonlinearProgram
from rpd.reactive.nlp.state import OperatingState
from rpd.reactive.nlp.whole import Whole
from rpd.reactive.problem import DispatchProblem
from rpd.security.outage_list import resolve_outages
from rpd.stability.direction import direction_of
from tests import reference
from tests.flow import plain
from tests.reactive.small import every_setting, loss_of, substation
from tests.reactive.test_regulated import ring, with_compensators, with_plants, with_two_grids
from tests.reactive.test_support import radial


def intact_state(net, slack=None):
    evaluator = as_operated(compile_case(rpd.load_case(net).regulating(slack=slack))).evaluator
    problem = DispatchProblem.of(evaluator)
    return evaluator, Formulation(Builder(), problem, problem.nearest(problem.present))


def outage_of(evaluator, name):
    return resolve_outages(evaluator, [name])[0].outage


def unlimited(limits):
    return limits.widened(np.full(len(limits.names), np.inf))


def values(point, optimum, variables):
    return optimum.iterate.x[Whole(point.builder).column[variables]]


def optima_at_every_step(program):
    """Of a `substation`, whose controls are the slack's voltage, the tap and the bank."""
    integer = program.problem.integer
    for steps in np.ndindex(5, 4):
        fixed = np.full(len(integer), np.nan)
        fixed[integer] = np.add(steps, program.problem.low[integer])
        if (optimum := program.solve(fixed)) and optimum.breach == 0:
            yield tuple(fixed[integer]), optimum


def with_spurs():
    """A ring with a tapped pair of transformers to a bank and a unit, and a line to a load."""
    net = ring()
    low, far = pp.create_bus(net, 20), pp.create_bus(net, 100)
    plain.add_trafo(net, 1, low, parallel=2)
    plain.add_trafo(net, 2, low)
    pp.create_load(net, low, 30, 20)
    pp.create_shunt(net, low, -4, step=1, max_step=3)
    pp.create_sgen(net, low, 4, 1, min_q_mvar=-5, max_q_mvar=5, rpd_control=1.0)
    pp.create_line_from_parameters(net, 2, far, 1, 1, 5, 0, 1)
    pp.create_load(net, far, 5, 2)
    return net


@pytest.mark.parametrize(
    ("make", "name", "slack", "q_limits"),
    [
        *((with_spurs, name, None, False) for name in ("line 5", "trafo 0", "trafo 1")),
        *((with_spurs, name, None, False) for name in ("gen 0", "shunt 0")),
        (with_spurs, "line 0", None, True),
        (with_compensators, "line 0", None, True),
        (with_plants, "line 0", "distributed", True),
        (with_plants, "gen 1", "distributed", False),
        (with_two_grids, "ext_grid 0", "distributed", False),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_the_state_after_an_outage_is_pandapowers(make, name, slack, q_limits):
    evaluator, intact = intact_state(make(), slack)
    problem, outage = intact.problem, outage_of(evaluator, name)
    state = OperatingState(outage=outage, q_limits=q_limits)
    after = intact.add_state(state, unlimited(problem.limits))
    fixed = np.where(problem.integer, problem.high, np.nan)
    optimum = NonlinearProgram([intact], Clock()).solve(fixed)

    points = Points(settings=optimum.settings[None], outages=[outage])
    flows = evaluator.reference.solve_one(points, q_limits=q_limits)[1]
    live = np.isfinite(flows.vm[0])
    assert flows.converged[0] and live.sum() >= 4
    assert not q_limits or (flows.batch.kind != after.base.kind).any()
    assert values(after, optimum, after.vm)[live] == pytest.approx(flows.vm[0, live], abs=2e-6)


def test_a_dispatched_unit_that_is_out_feeds_nothing_at_another_load():
    net = ring()
    evaluator, intact = intact_state(with_generation(rpd.load_case(net), None, needs_costs=False))
    scaling = Scaling([("load", 0), ("load", 1)], np.full((1, 2), 0.5))
    state = OperatingState(scaling=scaling, outage=outage_of(evaluator, "gen 0"))
    after = intact.add_state(state, unlimited(intact.problem.limits))
    optimum = NonlinearProgram([intact], Clock()).solve(np.full(3, np.nan))
    net = plain.with_settings(evaluator, optimum.settings)
    assert net.gen.p_mw[0] > 50
    net.gen.in_service, net.load.scaling = False, 0.5
    reference.runpp(net)
    assert values(after, optimum, after.vm) == pytest.approx(net.res_bus.vm_pu.to_numpy())


def test_the_steps_that_keep_both_states_within_limits_equal_brute_force():
    def secure_loss(net):
        net.line.in_service = net.line.index != 2
        after = loss_of(net)
        net.line.in_service = True
        return loss_of(net) if np.isfinite(after) else np.inf

    net = substation()
    evaluator, intact = intact_state(net)
    intact.add_state(OperatingState(outage=outage_of(evaluator, "line 2")), intact.problem.limits)
    found = optima_at_every_step(NonlinearProgram([intact], Clock()))
    secure = {steps: mw for steps, mw in every_setting(net, secure_loss).items() if mw < np.inf}
    losses = {steps: optimum.iterate.rows[OBJECTIVE] for steps, optimum in found}
    assert 0 < len(secure) < 20 and losses == pytest.approx(secure, rel=1e-6)


def test_both_solvers_keep_a_reactive_limit_after_an_outage_by_a_shared_set_point(monkeypatch):
    losses, net = [], ring()
    net.bus["min_vm_pu"], net.line["max_i_ka"] = 0.8, 5.0
    for large_nodes in (200, 0):
        monkeypatch.setattr("rpd.reactive.nlp.program.LARGE_NODES", large_nodes)
        evaluator, intact = intact_state(net)
        intact.add_state(
            OperatingState(outage=outage_of(evaluator, "line 0")), intact.problem.limits
        )
        optimum = NonlinearProgram([intact], Clock()).solve(np.full(2, np.nan))
        losses.append(optimum.iterate.rows[OBJECTIVE])
    after = plain.with_settings(evaluator, optimum.settings)
    after.line.loc[0, "in_service"] = False
    reference.runpp(after)
    assert after.res_gen.q_mvar[0] == pytest.approx(after.gen.max_q_mvar[0], abs=1e-3)
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


def test_a_circuit_that_is_left_keeps_its_own_rating():
    net = radial(100, 0)
    net.line[["parallel", "max_i_ka"]] = [2, 0.5]
    net.bus["max_vm_pu"] = 1.3
    evaluator, intact = intact_state(net)
    state = OperatingState(outage=outage_of(evaluator, "line 0"))
    intact.add_state(state, intact.problem.limits)
    intact.builder.add(OBJECTIVE, intact.vm[0])
    optimum = NonlinearProgram([intact], Clock()).solve(np.full(1, np.nan))
    current = 0.5 * np.sqrt(3)  # in per unit; the least voltage that carries 1 pu with it follows
    assert optimum.settings[0] == pytest.approx(np.hypot(1 / current, 0.2 * current), rel=1e-5)


@pytest.mark.parametrize("impedance_percent", [0, 20])
def test_the_largest_growth_after_an_outage_is_the_nose(impedance_percent):
    net = radial(50, 0, lines=2)
    net.load["const_z_p_percent"] = impedance_percent
    evaluator, intact = intact_state(net)
    outage = outage_of(evaluator, "line 0")
    growth = direction_of(intact.model, outage=outage).growth
    state = OperatingState(outage=outage, growth=growth, load_factor=4)
    loaded = intact.add_state(state, unlimited(intact.problem.limits))
    intact.builder.add(OBJECTIVE, loaded.growth, -1.0)
    optimum = NonlinearProgram([intact], Clock()).solve(np.full(len(intact.controls), np.nan))

    vm, share = np.linspace(0.3, 1, 10_000), impedance_percent / 100
    carried, drawn = vm * np.sqrt(1 - vm**2) / 0.4, 0.5 * (1 - share + share * vm**2)
    assert 1 + values(loaded, optimum, loaded.growth) == pytest.approx((carried / drawn).max())


def test_two_operating_cases_share_a_bank_and_have_their_own_taps():
    net = substation()
    evaluator, heavy = intact_state(net)
    problem, light_net = heavy.problem, copy_net(net)
    light_net.load.scaling = 0.3
    scaling = Scaling([("load", 0), ("load", 1)], np.full((1, 2), 0.3))
    is_bank = np.array([control.element == "shunt" for control in evaluator.controls])
    shared = np.where(is_bank, heavy.controls, -1)
    light = Formulation(
        heavy.builder, problem, heavy.settings, OperatingState(scaling=scaling), shared
    )
    program = NonlinearProgram([heavy, light], Clock())
    settings = program.solve(np.full(2 * len(shared), np.nan)).settings.reshape(2, -1)
    assert settings[0, is_bank] == settings[1, is_bank]

    steps = np.where(problem.integer, problem.decode(settings), np.nan)
    steps[1, problem.integer & ~is_bank] = 0
    assert (steps[0] != steps[1])[problem.integer & ~is_bank].all()
    optimum = program.solve(steps.ravel())
    loss_mw = 0.0
    for own, row in zip((net, light_net), steps[:, problem.integer], strict=True):
        own.trafo.tap_pos, own.shunt.step = row
        loss_mw += loss_of(own, tolerance=np.inf)
    assert optimum.iterate.rows[OBJECTIVE] == pytest.approx(loss_mw, rel=1e-6)
