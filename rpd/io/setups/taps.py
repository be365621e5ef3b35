"""What a set-up says of tap changers."""

import numpy as np
import pandas as pd

from rpd.errors import InputError, listed
from rpd.grid.controls import gang_parallel_taps
from rpd.grid.controls.base import MAX_POSITIONS
from rpd.grid.controls.gangs import GANG, join
from rpd.grid.controls.taps import tap_works
from rpd.grid.elements import (
    CONTROL_FLAG,
    Net,
    assign,
    flags,
    numbers,
)
from rpd.grid.inverters import write_texts
from rpd.io.setups import schema
from rpd.io.setups.entries import chosen_branches, copy_keys
from rpd.io.setups.regulation import set_bands
from rpd.io.setups.unused_entries import Rows


def set_taps(net: Net, entry: schema.Taps) -> Rows:
    chosen = chosen_branches(net, entry, trafo="trafos", trafo3w="trafos3w") or {
        element: net[element].index[numbers(net[element], "tap_min") < net[element].tap_max]
        for element in ("trafo", "trafo3w")
    }
    if not any(len(rows) for rows in chosen.values()):
        raise InputError(
            "no transformer has a tap range. Name the transformers, with between or trafos."
        )
    grid = (entry.min_ratio, entry.max_ratio, entry.step_ratio)
    if any(grid) and not all(grid):
        raise InputError("give min_ratio, max_ratio and step_ratio together.")
    if any(grid) and (entry.min_position, entry.max_position) != (None, None):
        raise InputError("give the range as ratios or as positions, not as both.")
    if entry.ratio is not None and entry.position is not None:
        raise InputError("ratio and position exclude each other. Give only one.")
    for element, rows in chosen.items():
        table = net[element]
        if rows.empty:
            continue
        if entry.type is not None:
            _give_type(table, rows, entry.type)
        if entry.min_ratio and entry.max_ratio and entry.step_ratio:
            _regrid(table, rows, entry.min_ratio, entry.max_ratio, entry.step_ratio)
        if entry.ratio is not None:
            _check_plain(table.loc[rows], must_work=True)
            steps = 100 * (entry.ratio - 1) / table.tap_step_percent[rows]
            assign(table, rows, "tap_pos", (table.tap_neutral[rows] + steps).round(10))
        columns = {"min_position": "tap_min", "max_position": "tap_max", "position": "tap_pos"}
        copy_keys(table, rows, entry, **columns, control=CONTROL_FLAG)
        _check_taps(table.loc[rows], entry)
        set_bands(net, element, rows, entry)
        if entry.together is False:
            assign(table, rows, GANG, np.nan)
    if entry.together:
        _gang(net, chosen, entry)
    return chosen


def _give_type(table: pd.DataFrame, rows: pd.Index, kind: str) -> None:
    """Without a type, a tap had no effect and was no control. Now it has, and is."""
    write_texts(table, rows, "tap_changer_type", kind)
    if len(idle := rows[~tap_works(table.loc[rows])]):
        raise InputError(
            f"transformer {listed(idle)} lacks more than a type: a tap's side, step or neutral "
            "position. Give it a tap with min_ratio, max_ratio and step_ratio."
        )
    assign(table, rows, CONTROL_FLAG, np.nan)


def _gang(net: Net, chosen: Rows, entry: schema.Taps) -> None:
    """Those that the entry names, as one; if it names none, each set of parallel ones."""
    if (entry.between, entry.trafos, entry.trafos3w) == (None, None, None):
        gang_parallel_taps(net)
    else:
        join(net, [(element, index) for element, rows in chosen.items() for index in rows])


def _check_taps(trafos: pd.DataFrame, entry: schema.Taps) -> None:
    """Refuse an entry that would be accepted and then do nothing."""
    positions = (entry.min_position, entry.max_position, entry.position)
    if positions == (None, None, None) and not entry.control:
        return
    if len(idle := trafos.index[~tap_works(trafos)]):
        raise InputError(
            f"the tap of transformer {listed(idle)} has no effect in pandapower. "
            'Give it type = "Ratio", or a new tap with min_ratio, max_ratio and step_ratio.'
        )
    span = numbers(trafos, "tap_max") - numbers(trafos, "tap_min")
    if (entry.control or positions[:2] != (None, None)) and not (span >= 0).all():
        raise InputError(
            f"the tap of transformer {listed(trafos.index[~(span >= 0)])} has no range. "
            "Give both min_position and max_position."
        )


def _check_plain(trafos: pd.DataFrame, *, must_work: bool) -> None:
    working = tap_works(trafos)
    odd = (trafos.tap_changer_type != "Ratio") | (numbers(trafos, "tap_step_degree", 0) != 0)
    by_ratio = flags(trafos, "tap_steps_are_equal") & must_work  # a table that has ratios in turn
    tabulated = flags(trafos, "tap_dependency_table") & ~by_ratio
    odd = (working & (odd | tabulated)) | (must_work & ~working)
    if odd.any():
        raise InputError(
            f"transformer {listed(trafos.index[odd])} has no plain ratio tap. Use positions for a "
            "phase-shifting or tabulated tap; min_ratio, max_ratio and step_ratio add a new one."
        )


def _regrid(table: pd.DataFrame, rows: pd.Index, low: float, high: float, step: float) -> None:
    """Give taps a new range and step, and keep their present ratio."""
    old = table.loc[rows]
    _check_plain(old, must_work=False)
    count = (high - low) / step
    if abs(count - round(count)) > 1e-6:
        raise InputError(
            f"{low:g} to {high:g} is not a whole number of steps of {step:g}. Correct one of them."
        )
    if count >= MAX_POSITIONS:
        raise InputError(f"that is more than {MAX_POSITIONS} positions. Use larger steps.")
    working = tap_works(old)
    moved = (numbers(old, "tap_pos") - numbers(old, "tap_neutral")) * old.tap_step_percent / 100
    lowest = round((low - 1) / step)
    neutral = round(lowest - (low - 1) / step, 10) + 0.0
    table.loc[rows, "tap_changer_type"] = "Ratio"
    sided = old.tap_side.isin(["hv", "lv", "mv"] if "mv_bus" in old else ["hv", "lv"])
    table.loc[rows[~sided], "tap_side"] = "hv"
    assign(table, rows, "tap_pos", (neutral + np.where(working, moved, 0) / step).round(10))
    assign(table, rows, "tap_neutral", neutral)
    assign(table, rows, "tap_step_percent", 100 * step)
    assign(table, rows, "tap_step_degree", 0.0)
    assign(table, rows, "tap_min", lowest)
    assign(table, rows, "tap_max", lowest + round(count))
