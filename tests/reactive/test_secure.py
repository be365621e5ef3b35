import copy
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.grid.case import OutageLimits
from tests.reactive.small import every_setting, loss_of, substation


def holds_after(net, element, index, low, high):
    net = copy.deepcopy(net)
    net[element].loc[index, "in_service"] = False
    pp.runpp(net, numba=False, lightsim2grid=False)
    return net.res_bus.vm_pu.between(low - 1e-6, high + 1e-6).all()


@pytest.mark.parametrize("options", [{"method": "nlp"}, {"method": "dqpso", "iterations": 20}])
def test_secure_dispatch_matches_brute_force(options):
    def secure_loss(net):
        loss = loss_of(net)
        kept = np.isfinite(loss) and all(holds_after(net, "line", k, 0.93, 1.02) for k in range(3))
        return loss if kept else np.inf

    case = rpd.load_case(substation())
    case = replace(case, post_outage=OutageLimits(min_vm_pu=0.93, max_vm_pu=1.02))
    result = rpd.reactive_dispatch(case, secure=True, **options)
    free = min(every_setting(substation()).values())
    best = min(every_setting(substation(), secure_loss).values())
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
