"""Reactive support, against closed forms and brute force on plain `runpp`."""

from copy import deepcopy
from itertools import product

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq

import rpd
from tests.reactive.every_plan import MOST_STEPS, STEP_MVAR, Ring
from tests.reactive.small import loss_of, substation
from tests.reactive.test_regulated import with_compensators, with_plants
from tests.stability import nets


def radial(p_mw=100.0, q_mvar=40.0, x=0.2, lines=1):
    """A stiff source at 1 pu feeds one load over lossless lines, on a base of 100 MVA."""
    net = nets.grid([0, 1])
    for _ in range(lines):
        nets.line(net, 0, 1, x * lines, 0.0)
    pp.create_load(net, 1, p_mw, q_mvar)
    net.line["max_i_ka"] = 20.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1.0, 0.95], [1.0, 1.05]
    return net


def mvar_for(vm, p, q, x):
    """The bank that holds the load of `radial` at this voltage."""
    arriving = (np.sqrt(vm**2 - (p * x) ** 2) - vm**2) / x
    return 100 * (q - arriving) / vm**2


def keeps_voltages(net):
    return np.isfinite(loss_of(net))


def test_a_plan_that_leans_on_the_sources_voltage_says_so():
    net = radial()
    net.bus.loc[0, "max_vm_pu"] = 1.02
    assert "from 1.0000 to 1.0200 pu; `--fix slack`" in rpd.reactive_support(net).verdict().answer


@pytest.mark.parametrize(
    ("p", "q", "vm"), [(1.0, 0.4, 0.95), (0.2, -0.6, 1.05), (1.1, 1.5, 0.95)], ids=str
)
def test_a_capacitor_a_reactor_and_a_collapsed_case_meet_the_closed_form(p, q, vm):
    net = radial(100 * p, 100 * q)
    plan, expected = rpd.reactive_support(net), mvar_for(vm, p, q, 0.2)
    assert plan.feasible and plan.banks.bus.tolist() == [1] and not len(net.shunt)
    assert plan.banks.mvar[0] == pytest.approx(expected, rel=1e-4)
    assert plan.total_mvar == pytest.approx(abs(expected), rel=1e-4)
    assert plan.lower_bound_mvar <= abs(expected)
    assert expected < 0 or plan.lower_bound_mvar > 0.999 * expected
    assert (plan.base_loss_mw is None) == (q == 1.5)
    assert plan.banks.limit[0] == {1.0: "min_vm_pu", 0.2: "max_vm_pu", 1.1: "power_flow"}[p]
    assert keeps_voltages(plan.apply(plan.apply(net))) and len(net.shunt) == 1


@pytest.fixture(scope="module")
def every_plan():
    """A weak substation, and each pair of banks that some tap makes feasible."""
    net = substation(load_mw=36, limits=(0.975, 1.03))
    net.shunt = net.shunt.iloc[:0]
    trial, feasible = deepcopy(net), []
    pp.create_shunts(trial, [2, 3], 0.0)
    for sizes in product(range(0, 16, 3), repeat=2):
        trial.shunt.q_mvar = -np.array(sizes, float)
        for trial.trafo["tap_pos"] in (-3.0, -2.0):
            if keeps_voltages(trial):
                feasible.append(sizes)
                break
    return net, np.array(feasible)


@pytest.mark.parametrize(("count", "site_cost"), [(None, 0), (1, 0), (None, 7)])
def test_whole_steps_equal_brute_force(every_plan, count, site_cost):
    net, plans = every_plan
    sites = np.count_nonzero(plans, axis=1)
    least = (2 * plans.sum(axis=1) + site_cost * sites)[sites <= (count or 2)].min()
    options = {
        "count": count,
        "site_cost": site_cost,
        "mvar_cost": 2,
        "max_mvar": 15,
        "ignore": "ratings",
    }
    plan = rpd.reactive_support(net, candidates=[2, 3], step_mvar=3, **options)
    assert plan.feasible and plan.cost == least > 0
    assert plan.lower_bound_mvar <= plans.sum(axis=1).min()
    assert keeps_voltages(plan.apply(deepcopy(net)))


@pytest.mark.parametrize(
    ("seed", "count"),
    [(118, 2), (124, None)],
    ids=["a cheaper plan beside the first", "an outage near its collapse"],
)
def test_whole_steps_with_outages_equal_brute_force(seed, count):
    ring = Ring(seed)
    plans = ring.plans()
    least = np.abs(plans[np.count_nonzero(plans, axis=1) <= (count or 3)]).sum(axis=1).min()
    plan = rpd.reactive_support(
        ring.net(),
        candidates=ring.candidates,
        outages=[f"line {k}" for k in ring.outages],
        step_mvar=STEP_MVAR,
        max_mvar=STEP_MVAR * MOST_STEPS,
        count=count,
        ignore="ratings",
    )
    assert plan.feasible and plan.lower_bound_mvar <= plan.total_mvar == least


def test_whole_steps_keep_a_margin_that_lies_in_a_corner_of_the_limits(monkeypatch):
    """Any rounding of the least Mvar breaks the margin or a voltage. The tree gets little time."""
    monkeypatch.setattr("rpd.reactive.support.search.SupportSearch._effort", 50)
    monkeypatch.setattr("rpd.reactive.support.study._ALWAYS_BOUNDED", 0)
    plan = rpd.reactive_support("ieee14", min_margin=2, q_limits=True, step_mvar=5)
    assert plan.feasible and not (plan.banks.mvar % 5).any()
    assert rpd.loading_margin("ieee14", settings=plan, q_limits=True).max_load_factor >= 2
    assert any("buses 1 and 2 work against" in note for note in plan.notes)


def test_every_bank_of_any_size_is_there_for_a_limit():
    case = rpd.load_case("feeder33")
    case.net.bus["min_vm_pu"] = 0.95
    plan = rpd.reactive_support(case)
    assert plan.feasible and plan.banks.limit.notna().all() and plan.banks.mvar.min() > 1e-4
    assert plan.total_mvar < 1.05 * plan.lower_bound_mvar


def test_settings_come_before_banks_unless_they_are_fixed():
    net = substation(load_mw=22)
    assert not keeps_voltages(deepcopy(net))
    plan = rpd.reactive_support(net)
    assert plan.feasible and plan.total_mvar == 0 and "no new bank" in plan.summary()
    assert keeps_voltages(plan.apply(deepcopy(net)))
    fixed = rpd.reactive_support(net, fix="taps,shunts")
    assert fixed.feasible and fixed.total_mvar > 0 and fixed.controls.empty
    assert keeps_voltages(fixed.apply(net))


def test_an_overload_of_active_power_is_named_and_the_voltage_still_cured():
    net = radial()
    net.line["max_i_ka"] = 80 / (np.sqrt(3) * net.bus.vn_kv[0])
    plan = rpd.reactive_support(net)
    assert not plan.feasible and "active power" in plan.summary()
    assert plan.violations[["limit", "incurable"]].values.tolist() == [
        ["max_loading_percent", True]
    ]
    assert plan.total_mvar == pytest.approx(mvar_for(0.95, 1, 0.4, 0.2), rel=1e-4)
    assert any("proves that no banks" in note for note in plan.notes)
    assert rpd.reactive_support(net, ignore="ratings").feasible


def test_a_load_beyond_the_line_is_beyond_any_bank():
    plan = rpd.reactive_support(radial(1500, 0))
    assert not plan.feasible and plan.total_mvar is None and "active power" in plan.summary()
    assert any("proves that no banks" in note for note in plan.notes)


def test_a_plan_does_not_end_at_the_point_of_collapse():
    net = radial(300, 100)
    net.bus["max_vm_pu"] = [1.0, 1.2]
    plan = rpd.reactive_support(net)
    assert plan.feasible and keeps_voltages(plan.apply(net))
    assert rpd.loading_margin(net).max_load_factor == pytest.approx(1.01, abs=1e-3)


def test_too_few_sites_are_named_as_the_obstacle():
    net = radial()
    far = pp.create_bus(net, net.bus.vn_kv[0], min_vm_pu=0.95, max_vm_pu=1.05)
    nets.line(net, 0, far, 0.2, 0.0)
    pp.create_load(net, far, 100, 40)
    plan = rpd.reactive_support(net, count=1)
    assert not plan.feasible and len(plan.banks) == 1 and "1 site or fewer" in plan.summary()


@pytest.mark.parametrize("p", [0.6, 1.3])  # at 1.3 the outage has no power flow without the bank
def test_an_outage_sizes_the_bank_and_is_named(p):
    net = radial(100 * p, 40, lines=2)
    net.bus["max_vm_pu"] = [1.0, 1.2]
    plan = rpd.reactive_support(net, outages="line 0")
    assert plan.feasible and plan.secure and plan.banks.outage.tolist() == ["line 0"]
    assert plan.total_mvar == pytest.approx(mvar_for(0.95, p, 0.4, 0.4), rel=2e-3)
    assert 0.99 * plan.total_mvar < plan.lower_bound_mvar <= mvar_for(0.95, p, 0.4, 0.4)
    plan.apply(net).line.loc[0, "in_service"] = False
    assert keeps_voltages(net)


def test_a_switch_that_parts_a_bus_is_an_outage_like_the_line_behind_it():
    net = radial(60, 40, lines=2)
    net.bus["max_vm_pu"] = [1.0, 1.2]
    net.line.loc[0, "to_bus"] = other = pp.create_bus(net, nets.KV, min_vm_pu=0.9, max_vm_pu=1.2)
    pp.create_switch(net, 1, other, "b")
    plan = rpd.reactive_support(net, outages="switch 0")
    assert plan.feasible and plan.outages.confirmed.all()
    assert plan.total_mvar == pytest.approx(mvar_for(0.95, 0.6, 0.4, 0.4), rel=2e-3)


def test_an_outage_that_no_bank_secures_is_given_up():
    plan = rpd.reactive_support(radial(300, 0, lines=2), outages="line 0")
    assert not plan.feasible and plan.unsecured == ["line 0"] and plan.violations.empty
    assert "after line 0" in plan.summary()
    assert plan.summary().startswith("NOT FEASIBLE: not secure against line 0.")
    assert plan.total_mvar == pytest.approx(mvar_for(0.95, 3, 0, 0.2), rel=1e-3)


def test_an_outage_given_up_for_its_voltages_does_not_blame_a_reactive_limit():
    """The bank that one line needs would be too much for two."""
    net = radial(100, 40, lines=2)
    net.bus.loc[1, ["min_vm_pu", "max_vm_pu"]] = 0.99, 1.0
    net.ext_grid["max_q_mvar"] = 20.0
    plan = rpd.reactive_support(net, outages="line 0")
    assert mvar_for(0.99, 1, 0.4, 0.4) > mvar_for(1.0, 1, 0.4, 0.2)
    assert plan.unsecured == ["line 0"] and plan.outages.limit[0] == "max_q_mvar"
    assert "keep the voltages after line 0" in plan.summary()


def test_a_margin_meets_the_closed_form_of_the_nose():
    net = radial(100, 0)
    net.bus["max_vm_pu"] = [1.0, 1.2]
    plan = rpd.reactive_support(net, min_margin=2.75)
    # At unity power factor, the most power is 1 / (2 x (1 - b x)).
    assert plan.total_mvar == pytest.approx(100 * (1 - 2.5 / 2.75) / 0.2, rel=1e-3)
    assert plan.banks.limit.tolist() == ["min_margin"]
    assert plan.base_max_load_factor == pytest.approx(2.5, rel=1e-5)
    assert plan.base_violations.limit.tolist() == ["min_margin"] and not plan.base_feasible
    assert rpd.loading_margin(net, settings=plan).max_load_factor >= 2.75
    beyond = rpd.reactive_support(net, min_margin=5)
    assert not beyond.feasible and "min_margin 5" in beyond.summary() and beyond.total_mvar == 0


def test_an_eigenvalue_takes_the_bank_that_a_root_finder_finds():
    net = radial(150, 40)
    net.bus["min_vm_pu"] = [1.0, 0.7]

    def beyond(mvar):
        trial = deepcopy(net)
        pp.create_shunt(trial, 1, -mvar)
        return rpd.modal_analysis(trial).modes[0].eigenvalue - 3.3

    plan = rpd.reactive_support(net, min_eigenvalue=3.3)
    assert plan.feasible and plan.banks.limit.tolist() == ["min_eigenvalue"]
    assert plan.base_violations.limit.tolist() == ["min_eigenvalue"]
    assert plan.total_mvar == pytest.approx(brentq(beyond, 0, 60, xtol=0.01), abs=0.02)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (with_plants, {"slack": "distributed", "min_margin": 1.5, "q_limits": True}),
        (with_compensators, {"outages": "line 0", "q_limits": True}),
    ],
)
def test_a_plan_for_a_regulated_network_holds_in_plain_runpp(make, options):
    net = make()
    net.load.q_mvar *= 5
    plan = rpd.reactive_support(net, step_mvar=2, ignore="ratings", **options)
    assert plan.feasible and 0 <= plan.lower_bound_mvar <= plan.total_mvar > 0
    assert keeps_voltages(plan.apply(net))
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(plan.buses.vm_pu.to_numpy(), abs=1e-6)


def test_the_command_saves_a_plan_that_loads_and_applies(cli, tmp_path):
    pp.to_json(radial(), file := str(tmp_path / "net.json"))
    done = cli("support", file, "--step-mvar", 5, "--json", "--out", tmp_path / "out")
    expected = 5 * np.ceil(mvar_for(0.95, 1, 0.4, 0.2) / 5)
    assert done.status == 0 and done.json["feasible"] and done.json["total_mvar"] == expected
    assert [(bank["bus"], bank["mvar"]) for bank in done.json["banks"]] == [(1, expected)]
    assert keeps_voltages(rpd.load_result(tmp_path / "out").apply(radial()))
    assert cli("verify", file, tmp_path / "out/result.json", "--json").json["feasible"]
    small = cli("support", file, "--max-mvar", 5)
    assert small.status == 3 and "up to 5 Mvar" in " ".join(small.out.split())


def test_a_stopped_search_says_so():
    plan = rpd.reactive_support(radial(), time_limit=1e-9)
    assert plan.stop_reason == "time_limit" and not plan.feasible and "stopped" in plan.summary()


@pytest.mark.parametrize(
    "options",
    [
        *({"candidates": 9}, {"candidates": []}, {"count": 0}, {"step_mvar": 0}),
        *({"site_cost": -1}, {"mvar_cost": 0}, {"min_margin": 0.2}, {"rating": "B"}),
        {"step_mvar": 5, "max_mvar": 2},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options):
    with pytest.raises(rpd.InputError, match=next(iter(options))):
        rpd.reactive_support(radial(), **options)
