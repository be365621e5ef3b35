"""Spells out the command that a result advises, with the options of the result's own study."""

import shlex
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from rpd.core.options import spelled
from rpd.core.result import plain
from rpd.errors import listed

_START = ("settings", "ignore", "slack", "fix", "gang_taps", "exchange")
ON_OUTAGES = ("secure", "outages", "q_limits", "area", "zone", "kv", "rating")
CARRIED = {
    "dispatch": (*_START, *ON_OUTAGES, "units", "min_eigenvalue", "max_moves", "voltage_margin"),
    "support": (*_START, *ON_OUTAGES, "min_eigenvalue"),
    "schedule": ("profiles", "period", "step_minutes", *_START),
    "verify": ("settings", "ignore", "slack", "units", *ON_OUTAGES),
    "margin": ("settings", "q_limits", "regulate", "slack"),
    "econ": ("demand", "zones", "ramps", "losses", "valve_origin", "ignore"),
}
"""For each command that is advised, those of its options that state the problem."""
_OF_A_PROBLEM = {"volt_var", "cos_phi", "volt_watt"}.union(*CARRIED.values())
_POSITIONAL = {"schedule": "profiles", "verify": "settings"}
_MOST_SPELT_OUT = 50
"""A longer list of outages would bury the verdict."""


def command(name: str, inputs: Mapping[str, Any], *flags: str) -> str:
    """The command `name` for the problem that `inputs` state, between backticks, ending in `flags`.

    A remark follows on options that the command lacks, and on data that need a file.
    """
    stated = stated_options(inputs, with_q_limits=name == "margin")
    case = inputs.get("case")
    words, files = ["rpd", name, case if isinstance(case, str) else "CASE"], []
    for option in (option for option in CARRIED[name] if option in stated):
        flag = [] if option == _POSITIONAL.get(name) else [spelled(option)]
        if stated[option] is True:
            words += flag
        elif (texts := _texts(option, stated[option])) is None:
            files.append(f"{option.upper()} for the same {option}")
            words += [*flag, option.upper()]
        else:
            for place, text in enumerate(texts):
                if option == "outages" and (place or not PurePath(text).suffix[1:2].isalpha()):
                    flag = ["--outage"]  # --outages takes one file
                words += [*flag, text]
    remarks = [f"with {listed(files)}"] if files else []
    if lacking := [spelled(option) for option in stated if option not in CARRIED[name]]:
        remarks.append(f"it has no {listed(lacking, len(lacking))}")
    return f"`{shlex.join([*words, *flags])}`" + (f" ({'; '.join(remarks)})" if remarks else "")


def stated_options(inputs: Mapping[str, Any], *, with_q_limits: bool = False) -> dict[str, Any]:
    """Those of `inputs` that state the problem and are not at their defaults.

    Options on outages count only where the outages are secured. So does `q_limits`, unless it is
    asked for, since a dispatch always keeps the reactive limits of the intact network.
    """
    stated = plain({option: inputs[option] for option in inputs if option in _OF_A_PROBLEM})
    stated["outages"] = plain(inputs.get("outages_given", inputs.get("outages")))
    for option in () if stated.get("secure") or with_q_limits else ON_OUTAGES:
        stated[option] = None
    return {k: v for k, v in stated.items() if v is not None and v is not False and v != []}


def _texts(option: str, value: Any) -> list[str] | None:
    """What to type for each item of a value. None for a table or a result that is in memory."""
    items = value if isinstance(value, list) and not _is_pair(value) else [value]
    texts = [_outage_text(item) if option == "outages" else str(item) for item in items]
    in_memory = any(text.startswith(("<", "{")) for text in texts)
    return None if in_memory or len(texts) > _MOST_SPELT_OUT else texts


def _outage_text(item: Any) -> str:
    """An outage that was given as (28, 27), as ("line", 4), or as a list of what goes together."""
    if _is_pair(item):
        return f"{item[0]}{' ' if isinstance(item[0], str) else '-'}{item[1]}"
    return "+".join(map(_outage_text, item)) if isinstance(item, list) else str(item)


def _is_pair(item: Any) -> bool:
    return isinstance(item, list) and len(item) == 2 and isinstance(item[1], int)
