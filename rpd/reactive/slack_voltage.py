"""Says when settings move an external grid's voltage, which its user may have no say over."""

import pandas as pd

from rpd.errors import listed

_MOVED_PU = 5e-5  # less does not show in four decimals


def slack_sentence(settings: pd.DataFrame, column: str) -> str:
    """`settings` has each control's `before`, and in `column` one value or one for each step."""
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
