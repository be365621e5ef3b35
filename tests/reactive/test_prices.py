"""Prices of secure dispatches and of swarms' results, against finite differences."""

from dataclasses import replace

import pytest

import rpd
from rpd.grid.case import OutageLimits
from tests.reactive.small import substation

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
