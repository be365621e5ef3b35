"""What an outage leaves is judged and secured, against loops of plain `runpp`."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.contingency.screening import Screen
from rpd.reactive.nlp.program import NonlinearProgram
from rpd.security.allowance import accepted_excess, allowed_excess, is_harm, is_new
from tests.reactive.test_support import mvar_for, radial
from tests.stability import nets


def broken_limits(net):
    """Of a net that `runpp` solves, or None."""
    if nets.runpp(net) is None:
        return None
    vm, loading = net.res_bus.vm_pu, net.res_line.loading_percent
    return {
        *(("min_vm_pu", bus) for bus in vm.index[vm < net.bus.min_vm_pu - 1e-6]),
        *(("max_vm_pu", bus) for bus in vm.index[vm > net.bus.max_vm_pu + 1e-6]),
        *(("max_loading_percent", line) for line in loading.index[loading > 100 + 1e-4]),
    }


@pytest.mark.parametrize("seed", range(3))
def test_outcomes_and_new_violations_equal_a_runpp_loop(seed):
    net = nets.mesh(seed)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.985, 1.02
    net.line["max_i_ka"] = 0.12
    result, before = rpd.screen_contingencies(net, outages="lines", confirm=0), broken_limits(net)
    new = result.violations[result.violations.new]
    for row in result.outages[result.outages.outcome != "blackout"].itertuples():
        after = broken_limits(nets.without(net, row.name))
        if np.isnan(row.min_vm_pu) or any("takes over" in note for note in result.notes):
            continue
        assert row.outcome == ("violated" if after - before else "inherited" if after else "ok")
        own = new[new.outage == row.name]
        assert set(zip(own.limit, own["index"], strict=True)) == after - before
    assert result.outcomes["violated"] == new.outage.nunique() > 0


def with_plant_on_a_spur():
    """Line 1 cuts off a plant. Without its 60 MW and 30 Mvar, bus 1 falls below its limit."""
    net = radial(100, 40)
    spur = pp.create_bus(net, nets.KV, min_vm_pu=0.9, max_vm_pu=1.1)
    nets.line(net, 1, spur, 0.01)
    pp.create_sgen(net, spur, 60, 30)
    return net


def test_an_outage_that_islands_and_violates_is_counted_and_keeps_its_status():
    result = rpd.screen_contingencies(with_plant_on_a_spur(), outages="line 1")
    assert result.outages[["status", "outcome"]].values.tolist() == [["islanded", "violated"]]
    assert (result.counts["islanded"], result.counts["violated"]) == (1, 0)
    assert "1 adds a violation" in result.verdict().headline and result.verdict().holds is False


def test_a_dispatch_secures_what_an_islanding_outage_leaves():
    net = with_plant_on_a_spur()
    pp.create_shunt(net, 1, -5, 0.1, step=0, max_step=8)
    net.bus.loc[1, "max_vm_pu"] = 1.1
    plain = rpd.reactive_dispatch(net, method="nlp", screen=True)
    assert broken_limits(nets.without(plain.net, "line 1")) and plain.failing_outages
    assert rpd.verify(net, plain, outages="line 1").unsecured == ["line 1"]
    secure = rpd.reactive_dispatch(net, method="nlp", outages="line 1")
    assert secure.secure and (secure.base_failing_outages, secure.failing_outages) == (1, 0)
    assert broken_limits(nets.without(secure.net, "line 1")) == set()


def test_support_sizes_its_bank_for_what_an_islanding_outage_leaves():
    net = with_plant_on_a_spur()
    net.bus.loc[1, "max_vm_pu"] = 1.1
    plan = rpd.reactive_support(net, outages="line 1", candidates=[1])
    assert plan.secure and plan.banks.outage.tolist() == ["line 1"]
    assert plan.total_mvar == pytest.approx(mvar_for(0.95, 1, 0.4, 0.2), rel=2e-3)


def with_inherited_overload():
    """Two lines feed a load, beside a spur that is overloaded whatever is set."""
    net = radial(60, 20, lines=2)
    pp.create_shunt(net, 1, -5, 0.1, step=0, max_step=8)
    pp.create_line_from_parameters(net, 0, pp.create_bus(net, nets.KV), 1, 0.1, 1, 0, 0.01)
    pp.create_load(net, 2, 5)
    return net


def test_an_inherited_violation_does_not_fail_every_outage():
    net = with_inherited_overload()
    net.shunt.step = 5
    result = rpd.screen_contingencies(net, outages=["line 0", "line 1"])
    assert result.counts["violated"] == result.outcomes["inherited"] == 2
    assert "none adds a violation" in result.verdict().headline and result.violations.empty


def test_a_dispatch_that_inherits_an_overload_is_still_secured():
    result = rpd.reactive_dispatch(with_inherited_overload(), method="nlp", outages="line 0")
    assert not result.feasible and result.unsecured == []
    assert broken_limits(nets.without(result.net, "line 0")) == {("max_loading_percent", 2)}


def test_no_limit_that_holds_after_one_outage_is_broken_to_cure_others():
    """Lines 0 and 1 want the source higher, but then line 3 would take bus 3 too high."""
    net = nets.grid(range(4))
    for a, b in ((0, 1), (0, 1), (1, 2), (0, 3), (0, 3)):
        nets.line(net, a, b, 0.24 if a == 0 else 0.001, 0.02 if a == 0 else 0.0001)
    pp.create_loads(net, [2, 3], 5.0, [24.0, -19.0])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    assert not broken_limits(nets.without(net, "line 3"))
    assert broken_limits(nets.without(net, "line 0"))
    result = rpd.reactive_dispatch(net, method="nlp", outages=["line 0", "line 1", "line 3"])
    assert result.harmed_outages == 0 and not broken_limits(nets.without(result.net, "line 3"))


def long_feeder():
    """Losing either first line takes all 15 buses below their limit."""
    net = radial(100, 40, lines=2)
    for bus in pp.create_buses(net, 14, nets.KV, min_vm_pu=0.85, max_vm_pu=1.1):
        nets.line(net, 1, bus, 0.01)
    net.bus.loc[1, "min_vm_pu"], net.load.p_mw = 0.85, 60.0
    return net


def test_the_table_of_violations_is_whole():
    net = long_feeder()
    result = rpd.screen_contingencies(net, outages="line 0")
    assert len(result.violations) == len(broken_limits(nets.without(net, "line 0"))) == 15


def test_a_checkpoint_that_lists_only_ten_violations_is_completed(tmp_path, monkeypatch):
    options = {"outages": "line 0", "checkpoint": tmp_path, "jobs": 1, "confirm": 0}
    solve = Screen._solve

    def cut_short(screen, outages):
        whole = solve(screen, outages)
        return replace(whole, violations=[rows[:10] for rows in whole.violations], balancing=None)

    with monkeypatch.context() as patch:
        patch.setattr(Screen, "_solve", cut_short)
        patch.setattr(Screen, "_completed", lambda screen, _, outages: solve(screen, outages))
        rpd.screen_contingencies(long_feeder(), **options)
    assert len(rpd.screen_contingencies(long_feeder(), resume=True, **options).violations) == 15


def test_a_swing_unit_far_past_its_maximum_is_warned_of():
    net = nets.two_bus(100, 0)
    net.ext_grid["max_p_mw"] = 50.0
    pp.create_gen(net, 1, 60, max_p_mw=200)
    result = rpd.screen_contingencies(net, outages="gen 0")
    [warning] = [note for note in result.notes if "--slack distributed" in note]
    assert "supplies 100 MW" in warning and "max_p_mw of 50" in warning


def test_what_a_search_accepts_is_never_harm():
    reference = np.random.default_rng(0).choice([-1, 1], 500) * np.logspace(-12, 0, 500)
    accepted = accepted_excess(allowed_excess(reference))
    assert (accepted >= reference).all()
    assert not is_harm(accepted, reference).any() and not is_new(accepted, reference).any()
    assert is_harm(accepted + 2e-6, reference).all()


def test_a_verdict_counts_every_limit_that_outages_break_and_warns_of_a_partial_list():
    net = long_feeder()
    result = rpd.reactive_support(net, outages="line 0", candidates=[1], max_mvar=0.1)
    after = broken_limits(nets.without(result.net, "line 0"))
    table = result.outage_violations
    assert set(zip(table.limit, table["index"], strict=True)) == after and len(after) == 15
    assert any("Only the chosen outages" in note for note in result.notes)


def test_a_blackout_is_named_in_the_verdict():
    net = with_plant_on_a_spur()
    net.bus["min_vm_pu"], net.sgen.p_mw = 0.8, 0.0
    outages = ["line 0", "line 1"]
    for result in (
        rpd.screen_contingencies(net, outages=outages),
        rpd.verify(net, outages=outages),
    ):
        assert "ALL LOAD IS LOST after line 0" in result.verdict().headline


def test_the_inherited_violation_that_grows_most_is_named_and_the_advice_keeps_the_outages():
    net = radial(60, 20, lines=2)
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 0.15, 0.7
    verdict = rpd.screen_contingencies(net, outages="line 0").verdict()
    after = nets.without(net, "line 0")
    nets.runpp(after)
    assert f"to {after.res_line.loading_percent[1]:.1f} % against" in verdict.worst
    net = with_inherited_overload()
    net.bus["min_vm_pu"] = 0.99
    assert "--outage" in rpd.screen_contingencies(net, outages="line 0").verdict().advice


def test_a_redispatch_that_leaves_an_overload_does_not_say_that_none_is_needed():
    net = radial(60, 0, lines=2)
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 0.25, 0.8
    pp.create_shunt(net, 1, -1, step=0, max_step=2)
    options = {"method": "nlp", "outages": "line 0"}
    assert "reinforce" in rpd.reactive_dispatch(net, **options).verdict().advice
    result = rpd.reactive_dispatch(net, objective="redispatch", **options)
    assert result.unsecured == ["line 0"] and "does not clear" in result.verdict().answer


def test_a_round_whose_solve_fails_is_repeated_with_more_damping(monkeypatch):
    solve, dampings = NonlinearProgram.solve, []

    def failing_at_first(program, *arguments):
        if program._linear is not None:
            dampings.append(program._linear.damping)
            if dampings[-1] == dampings[0]:
                return None
        return solve(program, *arguments)

    monkeypatch.setattr(NonlinearProgram, "solve", failing_at_first)
    monkeypatch.setattr("rpd.reactive.dispatch.after_outages.LARGE_NODES", 0)
    net = with_plant_on_a_spur()
    pp.create_shunt(net, 1, -5, 0.1, step=0, max_step=8)
    net.bus.loc[1, "max_vm_pu"] = 1.1
    result = rpd.reactive_dispatch(net, method="nlp", outages="line 1")
    assert max(dampings) > dampings[0] and result.feasible
