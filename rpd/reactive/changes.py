"""What new settings change, in words: the controls that move, and the limits that suffer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.core.labels import Names
from rpd.core.verdict import sentences
from rpd.core.violations import Breaches
from rpd.errors import counted, listed
from rpd.security.allowance import is_harm, is_new

_MOVED_PU = 5e-5  # less does not show in four decimals
_KINDS = {
    "vm_pu": ("voltage set-point", "{:.4f} to {:.4f} pu"),
    "tap_pos": ("tap", "{:z.4g} to {:z.4g}"),
    "shunt_step": ("bank", "step {:.4g} to {:.4g}"),
    "q_mvar": ("Mvar setting", "{:z.4g} to {:z.4g} Mvar"),
    "p_mw": ("MW output", "{:z.6g} to {:z.6g} MW"),
}
"""What a verdict calls each kind of control, and how it gives a move."""


def move_counts(controls: pd.DataFrame) -> list[str]:
    """The number of moves of each kind of control in this table, as in '3 of 12 taps'."""
    counts = []
    for kind, rows in _by_kind(controls):
        moved = int((rows.before != rows.after).sum())
        counts.append(f"{moved:,} of {counted(len(rows), _KINDS[kind][0])}")
    return counts


def moves_sentences(controls: pd.DataFrame, network: Mapping[str, Any] | None) -> str:
    """How many controls of each kind move, and the largest move of each."""
    if controls.empty:
        return ""
    if (moved := controls[controls.before != controls.after]).empty:
        return "It moves no control."
    names, largest = Names(network), []
    for kind, rows in _by_kind(moved):
        row = rows.iloc[int((rows.after - rows.before).abs().to_numpy().argmax())].to_dict()
        noun, move = _KINDS[kind]
        place = names.bus(row["bus"]) if kind == "vm_pu" else names.element(row)
        largest.append(f"the {noun} at {place}, from {move.format(row['before'], row['after'])}")
    lead = "That is" if len(moved) == 1 else "The largest move is" if len(largest) == 1 else None
    return sentences(
        f"It moves {listed(move_counts(controls), len(_KINDS))}.",
        f"{lead} {largest[0]}." if lead else f"The largest moves: {'; '.join(largest)}.",
        slack_sentence(controls, "after"),
    )


def _by_kind(controls: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    tables = ((kind, controls[controls.control == kind]) for kind in _KINDS)
    return [(kind, rows) for kind, rows in tables if len(rows)]


def slack_sentence(settings: pd.DataFrame, column: str) -> str:
    """Says when settings move an external grid's voltage, which its user may have no say over.

    `settings` has each control's `before`, and in `column` one value or one for each step.
    """
    if "before" not in settings:  # a schedule that was stored without it
        return ""
    grids = settings[(settings.control == "vm_pu") & (settings.element == "ext_grid")]
    moves = []
    for bus, rows in grids.groupby("bus", sort=False):
        before, low, high = rows.before.iloc[0], rows[column].min(), rows[column].max()
        if max(high - before, before - low) > _MOVED_PU:
            after = f"{low:.4f}" if high - low <= _MOVED_PU else f"between {low:.4f} and {high:.4f}"
            moves.append(f"bus {bus} from {before:.4f} to {after} pu")
    if not moves:
        return ""
    return f"It moves the external grid's voltage at {listed(moves, 3)}; `--fix slack` holds it."


def inherited(violations: pd.DataFrame, before: pd.DataFrame) -> np.ndarray:
    """For each violation, whether it is among those `before`, and has not grown."""
    excess = violations.get("excess_pu", pd.Series()).to_numpy(float)
    return ~is_harm(excess, _excess_before(violations, before))


def harm_sentence(violations: pd.DataFrame, before: pd.DataFrame) -> str:
    """Counts the limits that held before and are broken now, and those that are broken further."""
    excess = violations.get("excess_pu", pd.Series()).to_numpy(float)
    new = is_new(excess, _excess_before(violations, before))
    grown = ~new & ~inherited(violations, before)
    texts = []
    if new.any():
        texts.append(f"it adds {Breaches(violations[new]).counts()} where the limits held")
    if grown.any():
        texts.append(f"it makes {Breaches(violations[grown]).counts()} worse")
    return f"IT DOES HARM: {', and '.join(texts)}." if texts else ""


def _excess_before(violations: pd.DataFrame, before: pd.DataFrame) -> Floats:
    """The excess that each violation's limit had before; NaN where it held."""

    def keys(table: pd.DataFrame) -> list[tuple[str, ...]]:
        columns = table.reindex(columns=["limit", "element", "index"]).astype({"index": "Int64"})
        return list(columns.astype(str).itertuples(index=False, name=None))

    known = dict(zip(keys(before), before.get("excess_pu", ()), strict=True))
    return np.array([known.get(key, np.nan) for key in keys(violations)], dtype=float)
