import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist

import rpd
from rpd.core.formatting import columns_of
from rpd.grid.sketch import sketch
from rpd.report.maps import layout, style
from rpd.report.maps.drawing import Drawing
from rpd.report.maps.live import map_data
from rpd.report.maps.views import View
from rpd.report.outage_views import unsecured_views
from rpd.report.page import page_of
from tests.report.nets import feeder


def test_the_stored_state_is_pandapowers():
    net = feeder()
    result = rpd.power_flow(net)
    pp.runpp(net, numba=False)
    network, state = result.network, result.network["states"]["solved"]
    assert json.loads(json.dumps(network, allow_nan=False)) == network
    assert state["vm_pu"] == pytest.approx(net.res_bus.vm_pu[network["buses"]].tolist(), abs=6e-5)
    keys = zip(network["branches"]["element"], network["branches"]["index"], strict=True)
    theirs = [net[f"res_{element}"].loading_percent[index] for element, index in keys]
    assert state["loading_percent"] == pytest.approx(theirs, abs=6e-3)
    branches = next(table for table in page_of(result).tables if "Branches" in table.title)
    assert branches.frame.loading_percent.tolist() == pytest.approx(sorted(theirs)[::-1], abs=1e-5)


def test_open_and_parallel_branches_and_buses_at_one_point_can_be_told_apart():
    net = pp.create_empty_network()
    for k, point in enumerate([(0, 0), (0, 0), (8, 0), (8, 4)]):
        pp.create_bus(net, 20, name=f"Bus {k}" if k else "Quay", geodata=point)
    for first, last, on in (1, 2, True), (2, 1, True), (0, 3, False), (2, 3, True):
        pp.create_line(net, first, last, 1, "NAYY 4x50 SE", in_service=on)
    pp.create_switch(net, 3, 3, "l", closed=False)
    pp.create_switch(net, 0, 1, "b")
    drawing = Drawing(sketch(net))
    assert drawing.names == ["Quay", "", "", ""]
    assert drawing.open.tolist() == [False, False, True, True, False]
    assert style.open_switches(drawing).tolist() == [[8, 3]]
    assert pdist(drawing.points).min() > 0.3
    assert drawing.places({"element": "line", "index": 1, "bus": 2, "to_bus": 1}) == [5]
    assert drawing.places({"from_bus": 3, "to_bus": 2}) == [7]
    assert drawing.places({"bus": 0, "element": "line", "index": 3}) == [0, 7]
    assert drawing.places({"bus": float("nan"), "element": "network", "index": None}) == []


def crossings(points, edges):
    a, b = (points @ [1, 1j])[edges.T]
    c, d = a[:, None], b[:, None]

    def parts(start, end, one, other):
        sides = [((end - start).conj() * (point - start)).imag for point in (one, other)]
        return sides[0] * sides[1] < -1e-9

    return (parts(a, b, c, d) & parts(c, d, a, b)).sum()


def test_long_trunk_lines_do_not_fold_a_large_grid():
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=(400, 2)) * (1.5, 1)

    def mesh(points):
        sides = Delaunay(points).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
        return np.unique(np.sort(sides), axis=0)

    def lengths(edges):
        return np.linalg.norm(np.diff(sites[edges], axis=1)[:, 0], axis=1)

    local = mesh(sites)
    edges = np.vstack([local[lengths(local) < 0.15], mesh(sites[:25])])
    plain = layout.layout(400, edges)
    true = layout.layout(400, edges, lengths(edges) / np.median(lengths(edges)))
    assert crossings(true, edges) < 0.6 * crossings(plain, edges)
    assert np.corrcoef(pdist(true), pdist(sites))[0, 1] > 0.9


def test_every_outage_has_a_view_with_its_own_violations():
    net = feeder()
    net.switch.closed, net.trafo.sn_mva, net.line.max_i_ka = True, 20.0, 0.1
    result = rpd.screen_contingencies(net, confirm=0, jobs=1)
    assert len(result.outages) > 60 and result.violations.outage.nunique() > 16
    views = page_of(result).pictures[0].map.views[2:]
    for name, view in zip(result.outages["name"], views, strict=True):
        own = result.violations[result.violations.outage == name]
        marked = [mark.at["index"] for mark in view.marks if mark.kind == "violation"]
        assert view.name.startswith(name) and sorted(marked) == sorted(own["index"])


def test_each_outage_of_a_secure_dispatch_shows_the_limit_that_it_breaks_most():
    network = rpd.power_flow("ieee14").network
    outage = {"from_bus": 1, "to_bus": 2, "status": "violated", "value": 120.0, "bound": 100.0}
    limits = [
        {"name": "a", "limit": "max_q_mvar", "element": "gen", "index": 1, "bus": 3},
        {"name": "b", "limit": "max_loading_percent", "element": "line", "index": 1, "bus": 1},
    ]
    outages = pd.DataFrame([outage | limit for limit in limits])
    _, *views = unsecured_views(outages, View("Intact", {}))
    placed = [[mark[:2] for mark in style.placed_marks(Drawing(network), view)] for view in views]
    assert placed == [[("outage", 14), ("violation", 2)], [("outage", 14), ("overload", 15)]]


def test_hosting_neither_leads_with_the_buses_at_the_slack_nor_scales_by_them():
    result = rpd.hosting_capacity("feeder69", jobs=1)
    sizes = result.buses.p_mw
    assert f"{sizes.max():.5g}" not in result.summary()
    assert f"median of {sizes.median():.5g} MW" in result.summary()
    views = page_of(result).pictures[0].map.views
    assert style.scale_of(views[0], views) == (sizes.min(), 2 * sizes.median())


def test_a_loading_is_rounded_once_for_hovering():
    net = feeder()
    pp.runpp(net, numba=False)
    net.line.loc[101, "max_i_ka"] *= net.res_line.loading_percent[101] / 80.149  # not 80.15, 80.2
    shown = page_of(rpd.power_flow(net)).pictures[0].map
    assert map_data(shown, Drawing(shown.network))["views"][0]["loading"][0] == 80.1


@pytest.mark.parametrize(("kind", "exponent"), [("statcom", 1), ("svc", 2)])
def test_a_compensators_row_has_its_limits_at_its_voltage_and_no_keys(kind, exponent):
    net = feeder()
    pp.create_gen(net, 179, 0, 1.0, min_q_mvar=-0.5, max_q_mvar=0.5, compensator=kind)
    result = rpd.power_flow(net, q_limits=True)
    row = result.generators.set_index("element").loc["gen"]
    assert row.max_q_mvar == pytest.approx(0.5 * result.buses.vm_pu.iloc[-1] ** exponent)
    assert row.q_mvar == pytest.approx(row.max_q_mvar)
    columns = [own for table in page_of(result).tables for own in columns_of(table, 5)]
    cells = {cell for column in columns for cell in column.cells}
    assert {"external grid", "at its upper reactive limit"} <= cells
