from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import rpd
from rpd.report import plots
from rpd.report.figures import picture_png
from rpd.report.maps import layout
from rpd.report.maps.still import draw_map
from rpd.report.maps.views import NetworkViews, View, bus_marks
from rpd.report.page import Page, Picture, page_of
from tests.report.toy import NAMES, toy


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_long_profile_has_every_voltage_and_few_ticks(ax):
    buses, voltages = np.arange(2000) * 7, np.linspace(0.9, 1.1, 2000)
    plots.voltage_profile(ax, buses, {"After": voltages}, 0.95, [None] * 2000)
    assert ax.lines[0].get_ydata() == pytest.approx(voltages)
    assert set(ax.lines[1].get_ydata()) == {0.95} and len(ax.lines) == 2
    ticks = ax.get_xticks()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(map(str, buses[ticks]))
    assert len(ticks) <= 20


def test_convergence_draws_each_methods_median_run(ax):
    rows = [("a", seed, n, (seed + 1) ** 2 / n) for seed in range(3) for n in (1, 10)]
    frame = pd.DataFrame([*rows, ("b", 0, 5, 3.0)])
    frame.columns = ["method", "seed", "evaluations", "objective"]
    plots.convergence(ax, frame, "Loss")
    a, b = (line.get_ydata() for line in ax.lines if line.get_linewidth() == 2)
    assert (a[0], a[-1], b[0], b[-1]) == (4, 0.4, np.inf, 3)


def test_bars_keep_the_order_and_say_what_is_left_out(ax):
    plots.bars(ax, range(50), [3, None, -1, *range(47)], "MW", most=3)
    assert [bar.get_width() for bar in ax.patches] == [3, 0, -1]
    assert [text.get_text() for text in ax.texts] == ["3", "-", "-1"]
    assert ax.get_xlabel() == "MW (first 3 of 50)" and ax.yaxis_inverted()


def test_the_map_puts_each_value_at_its_bus(ax):
    network = {"buses": [9, 4, 7], "edges": [[9, 7]], "xy": [[0, 0], [1, 5], [2, 0]]}
    view = View("", {7: 0.9, 9: 1.1}, marks=bus_marks("violation", [7]))
    draw_map(NetworkViews(network, [view]), ax)
    blank, dots = ax.collections
    assert dict(zip(dots.get_array(), dots.get_offsets()[:, 0], strict=True)) == {0.9: 2, 1.1: 0}
    assert blank.get_offsets().tolist() == [[1, 5]]
    assert ax.lines[-1].get_xydata().tolist() == [[2, 0]]


def test_named_neighbours_share_a_label_on_a_large_map(ax):
    network = {"buses": list(range(99)), "edges": [], "xy": [[i, 0] for i in range(99)]}
    draw_map(NetworkViews(network, [View("", {}, marks=bus_marks("named", [3, 50, 4]))]), ax)
    assert [text.get_text() for text in ax.texts] == ["3, 4", "50"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: plots.voltage_profile(ax, [], {"V": []}, 0.9, 1.1),
        lambda ax: plots.convergence(ax, pd.DataFrame(), ""),
        lambda ax: plots.spread(ax, {"a": [], "b": [1, np.inf, 1, 1, 1]}, ""),
        lambda ax: plots.bars(ax, [], [], ""),
        lambda ax: draw_map(NetworkViews({"buses": [1], "edges": []}, [View("", {})]), ax),
    ],
)
def test_little_or_nothing_can_be_drawn(draw):
    assert picture_png(Picture("", draw)).startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "graph", [nx.grid_2d_graph(20, 25), nx.random_labeled_tree(400, seed=1), nx.cycle_graph(12)]
)
def test_distances_on_the_map_follow_distances_in_the_network(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    points = layout.layout(len(graph), np.array(graph.edges))
    hops = nx.floyd_warshall_numpy(graph)[np.triu_indices(len(graph), 1)]
    assert np.corrcoef(pdist(points), hops)[0, 1] > 0.85
    layout._layout.cache_clear()
    assert (layout.layout(len(graph), np.array(graph.edges)) == points).all()


def test_islands_and_leaves_do_not_overlap():
    graph = nx.disjoint_union_all([nx.star_graph(6), nx.cycle_graph(5), nx.empty_graph(3)])
    assert pdist(layout.layout(len(graph), np.array([*graph.edges, (0, 0), (0, 1)]))).min() > 0.5


def test_plot_holds_every_picture_and_dollars_stay_text(toy_page):
    figure = toy(drawn=True).plot()
    assert isinstance(figure, Figure)
    assert {NAMES[2], "Map"} <= {ax.get_title("left") for ax in figure.axes}
    assert figure._repr_png_().startswith(b"\x89PNG")  # as a formula, the name cannot be drawn


def test_a_log_axis_keeps_its_powers(toy_page):
    picture = Picture("", lambda ax: ax.semilogy([1, 1e6]))
    toy_page.page = lambda result: Page("", pictures=[picture])
    figure = toy().plot()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert labels and all(label.get_parse_math() for label in labels)


def test_cost_curves_have_axes_with_their_ranges():
    result = rpd.economic_dispatch("valve3")
    ax = result.plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Output (MW)", "Cost per hour") and ax.axison
    ends = {f"{mw:g}" for mw in (*result.units.p_min_mw, *result.units.p_max_mw)}
    assert ends <= {text.get_text() for text in ax.texts}


def test_a_schedule_draws_all_its_profiles(ax):
    stored = rpd.load_result(Path(__file__).parents[1] / "stored" / "1" / "schedule.json")
    factors = pd.DataFrame(np.arange(40.0).reshape(2, 20)).add_prefix("load_index_")
    result = replace(stored, profiles=stored.profiles[["step", "time"]].join(factors))
    picture = next(own for own in page_of(result).pictures if own.title == "Profiles")
    picture.draw(ax)
    assert set(range(40)) <= set(ax.lines[0].get_ydata()) and "All 20 profiles" in picture.caption
