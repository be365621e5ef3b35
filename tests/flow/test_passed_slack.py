"""The slack is a role: where its machine goes out, the next one on its bus takes it."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.points import Points
from rpd.security.outage_list import resolve_outages
from tests.flow import plain
from tests.stability import nets


def plant(twins=(40, 90)):
    """A swing unit with smaller machines beside it, and the largest one far away."""
    net = nets.grid([1, 2, 3])
    net.ext_grid[["va_degree", "max_p_mw", "scheduled_p_mw"]] = [10.0, 100.0, 30.0]
    for near in (1, 3):
        nets.line(net, near, 2, 0.15, 0.03)
    pp.create_load(net, 2, 80, 20)
    pp.create_gen(net, 3, 20, max_p_mw=300)
    for max_p_mw in twins:
        pp.create_gen(net, 1, 15, max_p_mw=max_p_mw)
    return net


def test_the_largest_machine_on_the_bus_takes_over_in_both_engines():
    evaluator, net = plain.compiled(plant(), controls=False), nets.without(plant(), "ext_grid 0")
    outage = {one.name: one.outage for one in resolve_outages(evaluator)}["ext_grid 0"]
    assert (outage.new_slack, outage.islanded) == (2, False)
    net.gen.at[2, "slack"] = True
    vm = nets.runpp(net)
    for engine in (evaluator.fast, evaluator.reference):
        flows = engine.solve(Points(outages=[outage]))
        np.testing.assert_allclose(flows.bus_vm(evaluator.model)[0], vm, 0, 1e-7)
        assert 100 * flows.balancing[0, 0] == pytest.approx(net.res_gen.p_mw[1:].sum() - 30)


def test_another_slack_in_the_island_needs_no_stand_in():
    net = plant()
    net.gen.at[0, "slack"] = True
    outage = resolve_outages(plain.compiled(net, controls=False), "ext_grid 0")[0].outage
    assert (outage.new_slack, outage.islanded) == (None, False)


@pytest.mark.parametrize("slack", ["single", "distributed"])
def test_a_lone_slack_is_studied_if_it_is_shared_and_else_a_note_says_so(slack):
    result = rpd.screen_contingencies(plant(()), outages="generators", slack=slack)
    assert ("ext_grid 0" in set(result.outages.element)) == (slack == "distributed")
    assert any("only slack, ext_grid 0" in note for note in result.notes) == (slack == "single")
    assert result.outages.confirmed.all() and "islanded" not in set(result.outages.status)


def test_all_goes_dark_where_the_units_that_share_the_slack_cannot_carry_the_load():
    net = plant(())
    net.gen["max_p_mw"] = 30.0
    row = rpd.screen_contingencies(net, outages="ext_grid 0", slack="distributed").outages.iloc[0]
    assert (row.status, row.cut_load_mw) == ("islanded", 80)
