"""An economic dispatch: the outputs on their cost curves, and the runs that found them."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from rpd.core.arrays import Floats
from rpd.economic.results import CostedDispatch, EconomicDispatch
from rpd.economic.system import Segment, curve_cost
from rpd.report import plots
from rpd.report.page import Axes, Page, Picture, Table

COST_LABEL = "Cost per hour"

_MOST_COLUMNS = 5  # of panels; more leave no room for the numbers on their axes
_MOST_NAMES = 40  # units with a panel and a label each; more would be too small to read


def page(result: EconomicDispatch) -> Page:
    facts, pictures, tables = figures_of(result), pictures_of(result), [units_of(result)]
    if result.marginal_price is not None:
        facts.insert(1, ("Marginal price", f"{result.marginal_price:.6g} per MWh"))
    if len(result.runs):
        pictures.append(Picture("Convergence", partial(_convergence, result)))
    if len(result.runs) > 1:
        feasible = result.runs[result.runs["feasible"]]
        facts.append(("Feasible runs", f"{len(feasible)} of {len(result.runs)}"))
        facts += [
            (f"Runs: {name}", f"{value:.9g}")
            for name, value in result.statistics.items()
            if value is not None
        ]
        costs = {result.method: feasible["cost"]}
        pictures.append(Picture("Spread over runs", lambda ax: plots.spread(ax, costs, COST_LABEL)))
        runs = result.runs.assign(gap=result.runs["gap"].map(gap_text))
        tables.append(Table("Runs", runs, terminal_rows=10, decimals={"cost": 5}))
    return Page(f"Economic dispatch of {result.system}", facts, pictures, tables)


def gap_text(gap: float) -> str:
    return f"{gap:.1e}" if math.isfinite(gap) else "-"


def figures_of(result: CostedDispatch) -> list[tuple[str, str]]:
    figures = [
        ("Total cost", result.cost, "{:.9g} per hour"),
        ("Lower bound", result.lower_bound, "{:.9g} per hour"),
        ("Gap", result.gap, "{:.1e}"),
        ("Demand", result.demand_mw, "{:.4f} MW"),
        ("Generation", result.generation_mw, "{:.4f} MW"),
        ("Loss", result.loss_mw, "{:.4f} MW"),
        ("Balance error", result.balance_error_mw, "{:z.2g} MW"),
    ]
    return [(name, form.format(value)) for name, value, form in figures if math.isfinite(value)]


def units_of(result: CostedDispatch) -> Table:
    return Table("Units", result.units, terminal_rows=50, decimals={"p_mw": 4, "cost": 4})


def pictures_of(result: CostedDispatch) -> list[Picture]:
    if result.units.empty:
        return []
    draw, caption, height = _overlaid_curves, "Each dot is a unit's output.", Picture.height
    if len(result.units) <= _MOST_NAMES:
        draw = _curve_panels
        height = max(3.0, 0.5 + 1.35 * math.ceil(len(result.units) / _MOST_COLUMNS))
        caption = "One panel for each unit, scaled to its range of output and cost. " + caption
    caption += " Curves are broken at prohibited zones and cut off at ramp limits."
    return [
        Picture("Cost curves and chosen outputs", partial(draw, result), caption, height=height),
        Picture("Outputs within their ranges", partial(_ranges, result)),
    ]


def _curves(result: CostedDispatch) -> Iterator[Floats]:
    """Rows of output and cost for each unit, with NaN where its curve is broken."""
    samples = int(np.clip(60_000 // len(result.segments), 20, 600))
    zones = dict(list(result.zones.set_index("unit").groupby("unit")))
    segments = result.segments.set_index("unit")[list(Segment._fields)]
    ranges = result.units[["unit", "p_min_mw", "p_max_mw"]]
    for name, low, high in ranges.itertuples(index=False):
        own = segments.loc[[name]].to_numpy(dtype=float).T
        p = np.linspace(np.maximum(own[0], low), np.minimum(own[1], high), samples)
        allowed = (p >= low) & (p <= high) & (p >= own[0]) & (p <= own[1])
        for start, end in zones[name].to_numpy() if name in zones else ():
            allowed &= (p <= start) | (p >= end)
        yield np.where(allowed, [p, curve_cost(own, p)], np.nan).T.reshape(-1, 2)


def _overlaid_curves(result: CostedDispatch, ax: Axes) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(_curves(result)), colors=plots.GREY, linewidths=0.5))
    ax.plot(result.units["p_mw"], result.units["cost"], "o", color=plots.BLUE, ms=4)
    ax.set(xlabel="Output (MW)", ylabel=COST_LABEL)


def _curve_panels(result: CostedDispatch, ax: Axes) -> None:
    """All panels share one matplotlib axes, since forty of their own take seconds to draw."""
    units = result.units
    columns = min(len(units), _MOST_COLUMNS)
    rows = math.ceil(len(units) / columns)
    chosen = units[["p_mw", "cost"]].to_numpy(dtype=float)
    size = 8 if columns > 3 else 9
    for i, curve in enumerate(_curves(result)):
        points = np.vstack([curve, chosen[i]])
        least, most = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        left, bottom = i % columns + 0.26, 0.2 - i // columns
        right, top = left + 0.66, bottom + 0.56
        scaled = (points - least) / np.where(most > least, most - least, 1)
        x, y = (scaled * (right - left, top - bottom) + (left, bottom)).T
        frame_x = [left - 0.03, left, left, right, right, np.nan, left - 0.03, left, left]
        frame_y = [top, top, bottom, bottom, bottom - 0.03, np.nan, bottom, bottom, bottom - 0.03]
        ax.plot(frame_x, frame_y, color="#555555", lw=0.7)
        ax.plot(x[:-1], y[:-1], color=plots.BLUE, lw=1)
        ax.plot(x[-1], y[-1], "o", color=plots.RED, ms=5)
        for at, output in ((left, least[0]), (right, most[0])):
            ax.text(at, bottom - 0.05, _tick(output), ha="center", va="top", size=size - 1)
        for at, cost in ((bottom, least[1]), (top, most[1])):
            ax.text(left - 0.04, at, _tick(cost), ha="right", va="center", size=size - 1)
        name = plots.shortened(units["unit"].iloc[i], 55 // columns)
        label = f"{name}: {chosen[i, 0]:.1f} MW"
        ax.text(right, top + 0.06, label, ha="right", size=size, weight="bold")
    for text in ax.texts:
        text.set_in_layout(False)
    ax.set(xlim=(0, columns), ylim=(1 - rows, 1), xticks=[], yticks=[])
    ax.set(xlabel="Output (MW)", ylabel=COST_LABEL)
    ax.spines[:].set_visible(False)


def _tick(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.3g}"


def _ranges(result: CostedDispatch, ax: Axes) -> None:
    units = result.units
    ax.use_sticky_edges = False
    x = np.arange(len(units))
    place = dict(zip(units["unit"], x, strict=True))
    low, high = units["p_min_mw"], units["p_max_mw"]
    ax.bar(x, high - low, 0.6, low, color="#D5E3EE", label="Allowed")
    if len(zones := result.zones):
        at = zones["unit"].map(place).to_numpy()
        ends = zones[["zone_low_mw", "zone_high_mw"]].to_numpy().T
        start, end = np.clip(ends, low.to_numpy()[at], high.to_numpy()[at])
        ax.bar(at, end - start, 0.6, start, color=plots.ORANGE, label="Prohibited")
    if len(upper := result.segments[result.segments["unit"].duplicated()]):
        at = upper["unit"].map(place)
        ax.hlines(upper["p_min_mw"], at - 0.3, at + 0.3, plots.GREY, label="Change of fuel")
    size = 6 if len(units) <= 2 * _MOST_NAMES else 2
    ax.plot(x, units["p_mw"], "o", color=plots.BLUE, ms=size, label="Output", clip_on=False)
    named = x[:: math.ceil(len(x) / _MOST_NAMES)]
    names = [plots.shortened(name, 20) for name in units["unit"].iloc[named]]
    ax.set_xticks(named, names, rotation=90 if sum(map(len, names)) > 60 else 0)
    ax.set(xlabel="Unit", ylabel="Output (MW)")
    ax.grid(False, axis="x")
    ax.legend(**plots.BESIDE)


def _convergence(result: EconomicDispatch, ax: Axes) -> None:
    plots.convergence(ax, result.convergence, COST_LABEL)
    if len(result.convergence):
        ax.axhline(result.lower_bound, color=plots.RED, ls="--", lw=1)
        ax.annotate(
            "Lower bound",
            (0, result.lower_bound),
            (4, -11),
            ("axes fraction", "data"),
            "offset points",
            color=plots.RED,
        )
        bottom, top = ax.get_ylim()
        ax.set_ylim(min(bottom, result.lower_bound - 0.07 * (top - result.lower_bound)), top)
