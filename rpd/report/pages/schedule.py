from dataclasses import replace

import numpy as np
import pandas as pd

from rpd.core.verdict import short_name
from rpd.errors import counted
from rpd.reactive.schedule.study import ScheduleResult
from rpd.report import plots
from rpd.report.maps.views import Mark, records
from rpd.report.network_views import element_names, network_map, state_view, violations_table
from rpd.report.page import Axes, Page, Picture, Table

_PLANS = {"schedule": "Schedule", "held": "Taps and banks held", "alone": "Each step alone"}
_MOST_DRAWN = 25  # taps and banks; more labels would overlap


def page(result: ScheduleResult) -> Page:
    inputs, positions = result.inputs, _positions(result)
    search = "every path considered" if result.exhaustive else "relaxation and local search"
    facts = [
        ("Steps", f"{len(result.steps)} of {result.step_hours:g} h"),
        ("Cap", f"{inputs['max_operations']} operations a day for each tap and bank"),
        ("Cost of an operation", f"{inputs['operation_cost']:g} MWh"),
        ("Search", search),
    ]
    pictures = [
        Picture("Loss through the day", lambda ax: _losses(ax, result)),
        _profiles_picture(result),
    ]
    if result.total_operations:
        caption = "Colour is the move from the present setting. Each new position is written in."
        if len(positions) > _MOST_DRAWN:
            caption += f" These are the {_MOST_DRAWN} busiest of {len(positions):,}."
        pictures.insert(0, Picture("Taps and banks", lambda ax: _moves(ax, result), caption))
    if (result.network or {}).get("states"):
        pictures.insert(0, _map(result))
    paths = [" ".join(f"{value:g}" for value in row) for row in positions.to_numpy()]
    short = ["time", "loss_mw", "feasible", "min_vm_pu", "max_vm_pu", "operations"]
    no_controls = "The case has no taps or banks." if positions.empty else ""
    tables = [
        _at_steps(violations_table(result.violations)),
        Table("Beside the baselines", result.plans.replace({"plan": _PLANS})),
        _at_steps(Table("Steps", result.steps[short], terminal_rows=48), result.steps),
        Table("Operations", result.operations, no_controls),
        Table(
            "Positions, step by step",
            pd.DataFrame({"control": positions.index, "positions": paths}),
            terminal_rows=0,
            places=result.operations,
        ),
        Table("Settings", result.settings, terminal_rows=0),
    ]
    return Page(f"Reactive schedule of {short_name(inputs)}", facts, pictures, tables)


def _at_steps(table: Table, rows: pd.DataFrame | None = None) -> Table:
    """Choosing a row shows its step on the map, if that step is kept."""
    rows = table.frame if rows is None else rows
    return replace(table, places=rows.assign(view=list(map(_view_name, rows.step, rows.time))))


def _positions(result: ScheduleResult) -> pd.DataFrame:
    """A row for each tap and bank, in the order of `operations`, and a column for each step."""
    stepped = result.settings[result.settings.control.isin(["tap_pos", "shunt_step"])]
    names = element_names(result.operations).to_numpy()
    if "circuit" not in result.operations:
        names = names + " at " + result.operations.bus.astype(str).to_numpy()
    return pd.DataFrame(stepped.value.to_numpy().reshape(len(result.steps), -1).T, index=names)


def _time_axis(ax: Axes, result: ScheduleResult) -> None:
    ticks = range(0, len(result.steps), -(-len(result.steps) // 8))
    labels = [str(result.steps.time[t]).replace(" ", "\n") for t in ticks]
    ax.set_xticks(list(ticks), labels)
    ax.set_xlabel("Time")


def _losses(ax: Axes, result: ScheduleResult) -> None:
    steps, marked = result.steps, False
    marker = "." if len(steps) < 3 else ""
    for (plan, label), color, line in zip(
        _PLANS.items(), plots.COLORS, ("-", "--", ":"), strict=False
    ):
        prefix = "" if plan == "schedule" else f"{plan}_"
        loss, broken = steps[f"{prefix}loss_mw"], ~steps[f"{prefix}feasible"].astype(bool)
        ax.plot(steps.step, loss, line, color=color, label=label, marker=marker)
        if broken.any():
            name = None if marked else "Not feasible"
            ax.plot(steps.step[broken], loss[broken], "x", color=plots.RED, label=name)
            marked = True
    ax.set_ylabel("Loss (MW)")
    ax.legend()
    _time_axis(ax, result)


def _profiles_picture(result: ScheduleResult) -> Picture:
    count, caption = len(result.profiles.columns) - 2, ""
    if count > len(plots.COLORS):
        caption = f"All {count:,} profiles in grey, and their mean."
    return Picture("Profiles", lambda ax: _profiles(ax, result), caption)


def _profiles(ax: Axes, result: ScheduleResult) -> None:
    factors = result.profiles.iloc[:, 2:]
    if factors.shape[1] > len(plots.COLORS):
        gap = np.full((1, factors.shape[1]), np.nan)  # one line with gaps draws far quicker
        steps = np.tile(np.append(factors.index, np.nan), factors.shape[1])
        lines = ax.plot(steps, np.vstack([factors, gap]).T.ravel(), c=plots.GREY, lw=0.5, alpha=0.6)
        lines += ax.plot(factors.mean(axis=1), c=plots.BLUE, lw=2.5)
        labels = [f"Each of {factors.shape[1]:,} profiles", "Their mean"]
    else:
        styles = zip(factors, plots.COLORS, ("-", "--") * 3, strict=False)
        lines = [ax.plot(factors[name], line, color=color)[0] for name, color, line in styles]
        labels = list(factors)
    ax.set_ylabel("Factor")
    ax.legend(lines, labels, **plots.BESIDE)
    _time_axis(ax, result)


def _map(result: ScheduleResult) -> Picture:
    states = (result.network or {})["states"]
    operated = [
        Mark(
            "moved",
            row,
            f"{row['element']} {row['index']}: {counted(row['operations'], 'operation')}",
        )
        for row in records(result.operations[result.operations.operations > 0])
    ]
    views = []
    for step in map(int, states):
        broken = result.violations[result.violations.step == step]
        name = _view_name(step, result.steps.time[step])
        views.append(state_view(result, name, str(step), violations=broken, marks=operated))
    caption = "The steps with the worst violation, the extreme voltages and the most loss are kept."
    return network_map(result, "The network at its hardest steps", views, caption)


def _view_name(step: int, time: str) -> str:
    return f"Step {step}, {time}"


def _moves(ax: Axes, result: ScheduleResult) -> None:
    busiest = np.sort(np.argsort(-result.operations.operations, kind="stable")[:_MOST_DRAWN])
    positions = _positions(result).iloc[busiest]
    before = result.operations.before.to_numpy()[busiest, None]
    moved = positions.to_numpy() - before
    reach = max(np.abs(moved).max(), 1)
    image = ax.imshow(moved, cmap="RdBu_r", vmin=-1.5 * reach, vmax=1.5 * reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="Steps from the present setting")
    for row, step in np.argwhere(np.diff(np.hstack([before, positions]), axis=1)).tolist():
        text = f"{positions.iat[row, step]:g}"
        ax.text(step, row, text, ha="center", va="center", fontsize=7)
    ax.set_yticks(range(len(positions)), positions.index, fontsize=7)
    ax.grid(False)
    _time_axis(ax, result)
