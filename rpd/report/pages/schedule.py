import numpy as np
import pandas as pd

from rpd.reactive.schedule.study import ScheduleResult
from rpd.report import plots
from rpd.report.network_views import element_names, violations_table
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
        Picture("Profiles", lambda ax: _profiles(ax, result)),
    ]
    if not positions.empty:
        caption = "Colour is the move from the present setting. Each new position is written in."
        pictures.insert(0, Picture("Taps and banks", lambda ax: _moves(ax, result), caption))
    paths = [" ".join(f"{value:g}" for value in row) for row in positions.to_numpy()]
    short = ["time", "loss_mw", "feasible", "min_vm_pu", "max_vm_pu", "operations"]
    no_controls = "The case has no taps or banks." if positions.empty else ""
    tables = [
        Table("Beside the baselines", result.plans.replace({"plan": _PLANS})),
        Table("Steps", result.steps[short], terminal_rows=48),
        Table("Operations", result.operations, no_controls),
        Table(
            "Positions, step by step",
            pd.DataFrame({"control": positions.index, "positions": paths}),
            terminal_rows=0,
        ),
        violations_table(result.violations),
        Table("Settings", result.settings, terminal_rows=0),
    ]
    return Page(f"Reactive schedule of {inputs['case']}", facts, pictures, tables)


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


def _profiles(ax: Axes, result: ScheduleResult) -> None:
    columns = result.profiles.columns[2:8]
    styles = zip(columns, plots.COLORS, ("-", "--") * 3, strict=False)
    lines = [ax.plot(result.profiles[name], line, color=color)[0] for name, color, line in styles]
    ax.set_ylabel("Factor")
    ax.legend(lines, list(columns))
    _time_axis(ax, result)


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
