from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.grid.case import OutageLimits
from rpd.grid.copies import copy_net
from tests import reference
from tests.reactive.small import every_setting, loss_of, substation
from tests.stability import nets


def holds_after(net, element, index, low, high, q_limits=False):
    net = copy_net(net)
    net[element].loc[index, "in_service"] = False
    reference.runpp(net, enforce_q_lims=q_limits)
    return net.res_bus.vm_pu.between(low - 1e-6, high + 1e-6).all()


@pytest.fixture(scope="module")
def least_losses():
    """The least loss of all settings, and the least of those that survive every line's outage."""
    ranked = sorted(every_setting(substation()).items(), key=lambda item: item[1])
    net = substation()
    for (net.trafo.tap_pos, net.shunt.step), loss in ranked:
        if all(holds_after(net, "line", k, 0.93, 1.02) for k in range(3)):
            return ranked[0][1], loss
    raise AssertionError("no setting is secure")


@pytest.mark.parametrize("options", [{"method": "nlp"}, {"method": "dqpso", "iterations": 20}])
def test_secure_dispatch_matches_brute_force(least_losses, options):
    case = rpd.load_case(substation())
    case = replace(case, post_outage=OutageLimits(min_vm_pu=0.93, max_vm_pu=1.02))
    result = rpd.reactive_dispatch(case, secure=True, **options)
    free, best = least_losses
    assert result.secure
    assert result.loss_mw == pytest.approx(best, abs=1e-7)
    assert result.security_price_mw == pytest.approx(best - free, abs=1e-7)
    assert result.security_price_mw > 1e-4
    assert result.outages.set_index("name").status["trafo 0"] == "islanded"
    assert any("trafo 0" in note for note in result.notes)


def test_binding_outages_are_confirmed_and_hold_in_a_runpp_loop():
    result = rpd.reactive_dispatch("ieee14-orpd", method="nlp", outages="branches")
    assert result.secure
    binding = result.outages[result.outages.status == "binding"]
    assert len(binding)
    assert binding.confirmed.all()
    for name in result.outages.name[result.outages.status != "islanded"]:
        element, index = name.split()
        assert holds_after(result.net, element, int(index), 0.9, 1.1)


def test_an_outage_that_cannot_be_secured_is_named_and_the_rest_are_kept(cli):
    outages = ("--outage", "28-27", "--outage", "4-6")
    run = cli("dispatch", "ieee30-orpd", "--method", "nlp", "--secure", *outages, "--json")
    assert run.status == 3
    assert run.json["feasible"]
    assert run.json["secure"] is False
    failed, kept = run.json["outages"]
    assert run.json["unsecured"] == [failed["name"]]
    assert (failed["from_bus"], failed["to_bus"], failed["confirmed"]) == (28, 27, True)
    assert kept["status"] in ("ok", "binding")
    assert (failed["securable_alone"], kept["securable_alone"]) == (False, None)


def test_of_two_rival_outages_one_is_secured():
    """Keeping both from getting worse would hold the source at 1 pu, and secure neither."""
    net = nets.grid(range(5))
    for bus, q_mvar in ((1, 20.0), (3, -24.0)):
        nets.line(net, 0, bus, 0.24, 0.02), nets.line(net, 0, bus, 0.24, 0.02)
        nets.line(net, bus, bus + 1, 0.025, 0.002)
        pp.create_load(net, bus + 1, 5.0, q_mvar)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    result = rpd.reactive_dispatch(net, method="nlp", outages=["line 0", "line 3"])
    held = [holds_after(result.net, "line", k, 0.95, 1.05) for k in (0, 3)]
    assert sorted(held) == [False, True] and len(result.unsecured) == 1


def test_a_bank_beside_a_generator_counts_once_that_trips():
    net = substation(limits=(0.97, 1.04))
    net.trafo["rpd_control"] = 0.0
    pp.create_gen(net, 3, p_mw=0.0, vm_pu=1.0)
    assert not holds_after(net, "gen", 0, 0.97, 1.04)
    result = rpd.reactive_dispatch(net, method="nlp", outages="gen 0")
    assert result.secure
    assert holds_after(result.net, "gen", 0, 0.97, 1.04)


def test_nothing_is_secure_where_every_outage_islands():
    result = rpd.reactive_dispatch(substation(), method="nlp", outages="trafo 0")
    assert (result.secure, result.unsecured, result.solved) == (False, ["trafo 0"], False)


def with_small_generator():
    """Its reactive range is too small to hold its bus when a line trips."""
    net = substation(limits=(0.96, 1.04))
    pp.create_gen(net, 2, p_mw=1.0, vm_pu=1.0, min_q_mvar=-0.3, max_q_mvar=0.3)
    return net


def test_reactive_limits_that_break_security_are_met_with_a_note():
    result = rpd.reactive_dispatch(with_small_generator(), method="nlp", outages="lines")
    assert result.secure is False
    assert any("--q-limits" in note for note in result.notes)


def test_with_q_limits_the_secure_dispatch_matches_brute_force():
    low, high, best = 0.97, 1.02, np.inf

    def secure_loss(net):
        """Lowers `best`, over three values of the generator's Mvar in the intact network."""
        nonlocal best
        loose = copy_net(net)
        loose.gen.in_service = False
        pp.create_sgen(loose, 2, 1.0)
        for q_mvar in (-0.3, 0.0, 0.3):
            loose.sgen.q_mvar = q_mvar
            if (loss := loss_of(loose)) < best:
                net.gen.vm_pu = loose.res_bus.vm_pu[2]
                if all(holds_after(net, "line", k, low, high, q_limits=True) for k in range(3)):
                    best = loss

    case = rpd.load_case(with_small_generator())
    case = replace(case, post_outage=OutageLimits(min_vm_pu=low, max_vm_pu=high))
    result = rpd.reactive_dispatch(case, method="nlp", outages="lines", q_limits=True)
    assert result.secure
    assert result.security_price_mw > 1e-4
    every_setting(with_small_generator(), secure_loss)
    assert best - 1e-3 < result.loss_mw < best + 1e-6
    assert all(holds_after(result.net, "line", k, low, high, q_limits=True) for k in range(3))


@pytest.mark.parametrize("method", ["small", "large", "dqpso"])
def test_screening_with_q_limits_agrees_with_every_method(method, monkeypatch):
    if method == "large":
        monkeypatch.setattr("rpd.reactive.dispatch.after_outages.LARGE_NODES", 0)
    net = with_small_generator()
    net.gen[["min_q_mvar", "max_q_mvar"]] = [-1.5, 1.5]
    case = replace(rpd.load_case(net), post_outage=OutageLimits(min_vm_pu=0.975, max_vm_pu=1.02))
    options = {"method": "dqpso", "iterations": 20} if method == "dqpso" else {"method": "nlp"}
    result = rpd.reactive_dispatch(case, outages="lines", q_limits=True, **options)
    assert result.secure
    screened = rpd.screen_contingencies(case, settings=result, outages="lines", q_limits=True)
    assert screened.counts["ok"] == 3
    assert not result.outages.limit.str.contains("q_mvar").any()


def test_q_limits_counts_for_screen_and_is_named_where_it_does_nothing():
    result = rpd.reactive_dispatch("ieee14", method="nlp", screen=True, q_limits=True)
    counts = rpd.screen_contingencies("ieee14", settings=result, q_limits=True).counts
    assert result.violated_outages == counts["violated"] + counts["diverged"] > 0
    idle = rpd.reactive_dispatch(substation(), method="nlp", q_limits=True)
    assert any("changes nothing without --secure" in note for note in idle.notes)
