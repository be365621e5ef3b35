"""Economic dispatch over a range of demands."""

from functools import partial

from rpd.economic.results import DemandSweep
from rpd.report import plots
from rpd.report.page import Axes, Page, Picture, Table
from rpd.report.pages.econ import COST_LABEL, gap_text

_MOST_NAMES = 20  # more labels would overlap


def page(result: DemandSweep) -> Page:
    pictures = [
        Picture("Cost against demand", partial(_costs, result)),
        Picture("Outputs against demand", partial(_outputs, result), "Demands not met are blank."),
    ]
    points = result.points.drop(columns="balance_error_mw")
    tables = [
        Table(
            "Demands",
            points.assign(gap=points["gap"].map(gap_text)),
            terminal_rows=50,
            decimals={"cost": 5, "lower_bound": 5},
        ),
        Table("Outputs", result.units, terminal_rows=0, decimals={"p_mw": 4, "cost": 4}),
    ]
    error = result.points["balance_error_mw"].abs().max()
    title = f"Demand sweep of {result.system}"
    if not result.solved:
        return Page(title, tables=tables)
    return Page(title, [("Largest balance error", f"{error:.2g} MW")], pictures, tables)


def _costs(result: DemandSweep, ax: Axes) -> None:
    points = result.points.sort_values("demand_mw")
    demands, unmet = points["demand_mw"], points["cost"].isna()
    ax.plot(demands, points["cost"], "o-", ms=4 if len(points) <= 60 else 1, label="Cost")
    if (points["status"] != "optimal")[~unmet].any():
        ax.plot(demands, points["lower_bound"], "--", color=plots.RED, lw=1, label="Lower bound")
    if unmet.any():
        height = [0.02] * unmet.sum()
        on_axis = ax.get_xaxis_transform()
        ax.plot(demands[unmet], height, "x", color=plots.RED, transform=on_axis, label="Not met")
    ax.set(xlabel="Demand (MW)", ylabel=COST_LABEL)
    ax.legend(loc="upper left")


def _outputs(result: DemandSweep, ax: Axes) -> None:
    names = result.units["unit"].unique()
    outputs = result.units.groupby(["unit", "demand_mw"])["p_mw"].first().unstack()
    outputs = outputs.reindex(index=names, columns=sorted(set(result.points["demand_mw"])))
    mesh = ax.pcolormesh(outputs.columns, range(len(names)), outputs, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="Output (MW)")
    named = range(0, len(names), -(-len(names) // _MOST_NAMES))
    ax.set_yticks(named, [plots.shortened(names[i], 20) for i in named])
    ax.set(xlabel="Demand (MW)", ylabel="Unit")
    ax.invert_yaxis()
    ax.grid(False)
