"""Each kind of outage is what runpp gives with that element switched off."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.limits import Limits
from rpd.flow.points import Points
from rpd.flow.slopes import limit_slopes
from rpd.grid.copies import copy_net
from rpd.security.outage_list import resolve_outages
from tests.flow import plain
from tests.stability import nets


def station(seed):
    """A mesh with a ZIP load, banks, a DC line, and a busbar in three sections."""
    rng, net = np.random.default_rng(seed), nets.mesh(seed, 5)
    slack, a, b, c, d = net.bus.index.tolist()
    net.gen["max_p_mw"] = 200.0
    pp.create_buses(net, 3, nets.KV, index=[601, 602, 603])
    for first, second in [(a, 601), (601, 602)]:
        pp.create_switch(net, first, second, "b")
    pp.create_switch(net, c, 603, "b", z_ohm=5)
    for near, far in [(601, b), (602, c), (603, d)]:
        nets.line(net, near, far, rng.uniform(0.05, 0.2), 0.02)
    shares = {"const_z_p_percent": 40, "const_i_p_percent": 30, "const_z_q_percent": 80}
    pp.create_load(net, 603, 14, 6, **shares)
    pp.create_load(net, 602, 9, 4)
    pp.create_motor(net, b, 3, 0.85)
    for bus in (601, d):
        pp.create_shunt(net, bus, -rng.uniform(1, 4), 0.05, vn_kv=110, step=1, max_step=4)
    ends = pp.create_buses(net, 2, nets.KV, index=[611, 612])
    for end, far in zip(ends, (slack, d), strict=True):
        nets.line(net, end, far)
    pp.create_dcline(net, *ends, 12, 2, 0.2, 1.0, 1.01)
    return net


def switched_off(net, element):
    net = copy_net(net)
    for kind, index in ((kind, int(i)) for kind, i in map(str.split, element.split("+"))):
        net[kind].at[index, "closed" if kind == "switch" else "in_service"] = False
        for table in (net.line, net.dcline) if kind == "bus" else ():
            table.loc[(table.from_bus == index) | (table.to_bus == index), "in_service"] = False
    return net


def check(evaluator, outages, settings=None, q_limits=False, engines=("fast", "reference")):
    model, named = evaluator.model, resolve_outages(evaluator, outages)
    assert evaluator.mismatch is None
    points = Points(settings=settings, outages=[one.outage for one in named])
    solved = [getattr(evaluator, name).solve(points, q_limits=q_limits) for name in engines]
    intact = evaluator.case.net if settings is None else plain.with_settings(evaluator, settings[0])
    for k, one in enumerate(named):
        net = switched_off(intact, one.element)
        if one.outage.new_slack is not None:
            net.gen.at[one.outage.new_slack, "slack"] = True
        for link in one.outage.stranded_links:
            net.dcline.at[int(link.removeprefix("dcline ")), "in_service"] = False
        vm = nets.runpp(net, q_limits)[model.buses]
        tables = ("line", "trafo3w", "impedance", "dcline")
        loss = sum(net[f"res_{table}"].pl_mw.sum() for table in tables)
        loss += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.et == "b"].sum()
        lines = (model.rated.element == "line").to_numpy()
        loading = net.res_line.loading_percent[model.rated["index"][lines]].fillna(0)
        for flows in solved:
            np.testing.assert_allclose(flows.bus_vm(model)[k], vm, 0, 1e-6, err_msg=one.name)
            np.testing.assert_allclose(flows.loading[k, lines], loading, 0, 1e-3, err_msg=one.name)
            if not len(net.trafo3w):  # its results are NaN with a winding out
                assert flows.loss_mw[k] == pytest.approx(loss, abs=1e-4), one.name
        dark = set(vm.index[vm.isna()]) - set(net.bus.index[~net.bus.in_service])
        assert one.outage.islanded == (bool(dark) or one.outage.new_slack is not None), one.name
    return {one.name: one.outage for one in named}


EVERY_KIND = ["loads", "shunts", "buses", "dclines", "switches"]


@pytest.mark.parametrize("seed", [0])
def test_every_kind_at_random_settings(seed):
    evaluator = plain.compiled(station(seed))
    settings = plain.random_settings(evaluator, 1, seed, reach=0.2)
    settings[0, [control.element == "shunt" for control in evaluator.controls]] = 3
    outages = [*EVERY_KIND, "shunt 0+switch 1+load 5", "dcline 0+bus 601+shunt 1"]
    assert len(check(evaluator, outages, settings, engines=["fast"])) == 7 + 2 + 10 + 1 + 3 + 2


def test_pandapowers_engine_takes_every_kind():
    evaluator = plain.compiled(station(1))
    settings = plain.random_settings(evaluator, 1, reach=0.2)
    outages = ["load 4+shunt 0", "dcline 0+switch 2", "bus 603", "bus 601", "switch 1"]
    check(evaluator, outages, settings, engines=["reference"])


def test_generators_that_a_switch_parts_keep_their_own_limits():
    net = nets.quirky()
    nets.line(net, 60, 12)
    evaluator = plain.compiled(net, controls=False)
    check(evaluator, ["switch 0", "bus 31", "bus 60", "bus 5", "bus 44", "bus 81"], q_limits=True)


def test_a_bus_takes_all_that_hangs_on_it_and_islands_only_others():
    outages = check(plain.compiled(nets.quirky(), controls=False), ["bus 9", "bus 44", "bus 70"])
    assert {("gen", 2), ("load", 4), ("line", 6)} < set(outages["bus 9"].elements)
    assert ("line", 7) not in outages["bus 9"].elements  # its switch is open at that end
    assert (outages["bus 9"].islanded, outages["bus 9"].cut_load_mw) == (False, 4)
    assert (outages["bus 44"].islanded, outages["bus 44"].cut_load_mw) == (True, 7 + 1 + 4)
    assert outages["bus 70"].new_slack == 0


def test_a_switch_in_a_ring_changes_nothing():
    net = nets.quirky()
    pp.create_switch(net, 60, 31, "b")
    outages = check(plain.compiled(net, controls=False), ["switch 0", "switch 0+switch 2"])
    assert [outage.islanded for outage in outages.values()] == [False, True]


def test_one_winding_goes_out_and_the_others_stay():
    net = nets.quirky()
    row = rpd.screen_contingencies(net, outages="trafo3w 0 winding 80").outages.iloc[0]
    pp.create_switch(net, 80, 0, "t3", closed=False)
    assert row.min_vm_pu == pytest.approx(nets.runpp(net).min())
    assert (row.element, row.cut_load_mw, row.confirmed) == ("trafo3w 0 winding 80", 5, True)


def test_screening_measures_a_parted_network_as_that_network():
    net = station(2)
    result = rpd.screen_contingencies(net, outages=["switch 0", "shunt 1+load 5"], margins=2)
    assert not any("disagrees" in note for note in result.notes)
    for _, row in result.outages.iterrows():
        rest = rpd.screen_contingencies(
            switched_off(net, row.element), outages="line 0", margins=1, confirm=0
        )
        for name, value in rest.intact.iloc[0].drop("status").items():
            assert row[name] == pytest.approx(value, abs=1e-6), (row.element, name)


def test_slopes_after_a_split_are_finite_differences():
    net = nets.quirky()
    nets.line(net, 60, 12)
    evaluator = plain.compiled(net)
    limits, present = Limits.of(evaluator.case, evaluator.model), evaluator.present
    outages = [resolve_outages(evaluator, "switch 0")[0].outage]
    rows = np.vstack([present, present + 1e-6 * np.eye(len(present))])
    flows = evaluator.fast.solve(Points(settings=rows, outages=outages))
    excess = limits.excess(flows)
    columns = np.flatnonzero(np.isfinite(excess[0]))
    slopes = limit_slopes(limits, evaluator.fast.effects, flows[0], present, columns)
    differences = (excess[1:, columns] - excess[0, columns]).T / 1e-6
    np.testing.assert_allclose(slopes, differences, 1e-2, 1e-2)


def test_a_secure_dispatch_does_not_lean_on_a_bank_or_a_tie_that_goes_out():
    net = nets.grid([0, 1, 2])
    for far in (1, 2):
        nets.line(net, 0, far, 0.2, 0.04)
    pp.create_switch(net, 1, 2, "b")
    pp.create_load(net, 1, 40, 30)
    for bus in (1, 2):
        pp.create_shunt(net, bus, -10, step=0, max_step=3)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1.0, 0.975, 0.9], [1.0, 1.1, 1.1]
    result = rpd.reactive_dispatch(net, outages=["shunts", "switches"], method="nlp")
    assert result.secure and result.security_price_mw > 0
    for element in ("shunt 0", "shunt 1", "switch 0"):
        assert nets.runpp(switched_off(result.apply(net), element))[1] >= 0.975 - 1e-6


@pytest.mark.parametrize("element", ["ext_grid 0", "switch 0"])
def test_with_a_shared_slack_and_a_remote_bus(element):
    """Nothing is scheduled, so the regulated state is far from the net's plain one."""
    net = nets.grid([0, 1, 2, 3, 4])
    for a, b, x in [(0, 1, 0.6), (0, 2, 0.6), (3, 1, 0.05), (4, 2, 0.05)]:
        nets.line(net, a, b, x, 0.01)
    pp.create_switch(net, 1, 2, "b")
    pp.create_loads(net, [1, 2], [150, 130], 10)
    net.ext_grid["max_p_mw"], net.ext_grid["scheduled_p_mw"] = 20.0, 0.0
    pp.create_gen(net, 3, 0, max_p_mw=200, regulated_bus=1, regulated_vm_pu=1.01)
    pp.create_gen(net, 4, 0, 1.02, max_p_mw=190)
    row = rpd.screen_contingencies(net, outages=element, slack="distributed").outages.iloc[0]
    rest = switched_off(net, element)
    rest.gen.loc[1, "slack"] = element == "ext_grid 0"
    assert row.confirmed and row.status != "islanded"
    assert row.loss_mw == pytest.approx(rpd.power_flow(rest, slack="distributed").loss_mw, abs=1e-5)
