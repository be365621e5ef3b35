"""Prices of secure dispatches and of swarms' results, against finite differences."""

from dataclasses import replace

import pytest

import rpd
from rpd.grid.case import OutageLimits
from tests.reactive.small import substation
from tests.reactive.test_active import least, two_buses

FIXED = {"fix": "taps,shunts", "method": "nlp"}


def test_a_secure_dispatch_prices_its_limits_before_and_after_an_outage():
    def dispatched(highest, highest_after):
        net = substation(free_slack=True, limits=(0.9, highest))
        net.bus.loc[0, "max_vm_pu"] = 1.1
        after = OutageLimits(min_vm_pu=0.9, max_vm_pu=highest_after)
        case = replace(rpd.load_case(net), post_outage=after)
        return rpd.reactive_dispatch(case, outages="line 2", **FIXED)

    result = dispatched(1.02, 1.1)
    ((outage, price),) = result.binding[["outage", "price"]].to_numpy()
    saved = result.loss_mw - dispatched(1.0201, 1.1).loss_mw
    assert result.secure and outage is None and price == pytest.approx(saved / 1e-4, rel=0.01)

    result = dispatched(1.1, 1.04)
    ((outage, price),) = result.binding[["outage", "price"]].to_numpy()
    saved = result.loss_mw - dispatched(1.1, 1.0401).loss_mw
    assert outage == "line 2" and price == pytest.approx(saved / 1e-4, rel=0.01)


def test_a_rating_after_an_outage_costs_the_difference_between_two_units():
    net = two_buses(80)
    net.poly_cost["cp1_eur_per_mw"] = [10.0, 2.0, 50.0]
    result = least(net, outages="gen 0")
    (row,) = result.binding.dropna(subset="outage").itertuples()
    # One percent is 0.8 MW, which the slack then supplies at 10 in place of Peak at 50.
    assert (row.outage, row.limit) == ("gen 0", "max_loading_percent")
    assert row.price == pytest.approx(0.8 * 40, rel=0.01)


def test_a_swarms_result_has_the_prices_of_its_steps():
    result = rpd.reactive_dispatch("ieee14-orpd", method="dqpso-aligned", iterations=60, jobs=1)
    row = result.binding.loc[result.binding.price.idxmax()]
    case = rpd.load_case("ieee14-orpd")
    result.apply(case.net)
    tight = rpd.reactive_dispatch(case, **FIXED).loss_mw
    assert row.limit == "max_vm_pu"
    case.net.bus.loc[row.bus, "max_vm_pu"] += 1e-4
    saved = tight - rpd.reactive_dispatch(case, **FIXED).loss_mw
    assert row.price == pytest.approx(saved / 1e-4, rel=0.02)


def test_a_result_without_prices_says_why():
    net = two_buses(20)
    net.gen["max_p_mw"] = 30.0
    result = least(net, "redispatch")
    assert result.units.price.isna().all()
    assert any("no prices, because the settings break" in note for note in result.notes)
    assert "stronger branches" in result.summary() and "rpd support" not in result.summary()
