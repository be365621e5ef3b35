"""The commands that would find a remedy for what a dispatch could not keep."""

import shlex
from collections.abc import Mapping
from typing import Any

import pandas as pd

from rpd.reactive.dispatch.options import ACTIVE_OBJECTIVES
from rpd.security.outcomes import FAILING, outcomes_of

_ACTIVE = ("max_loading_percent", "min_p_mw", "max_p_mw")
_MOST_OUTAGES = 4
"""That are spelt out in a command."""
_AT_STORED_OUTPUTS = (
    " at the case's own outputs; for those of this dispatch, run it on the `network.json` that "
    "`--out` saves"
)


def remedies(
    inputs: Mapping[str, Any], violations: pd.DataFrame, outages: pd.DataFrame
) -> list[str]:
    """For the intact network's `violations`, or else for the `outages` that are not secured."""
    broken = violations.get("limit", pd.Series())
    words, also = [str(inputs.get("case", "CASE"))], ""
    if after_outages := broken.empty and not outages.empty:
        broken = outages.limit[outcomes_of(outages).isin([*FAILING, "inherited"])]
        words += _outage_flags(inputs)
        if len(inputs.get("outages") or ()) > _MOST_OUTAGES:
            also = ", given the same outages,"
    words += _network_flags(inputs)
    if (least := inputs.get("min_eigenvalue")) is not None:
        words += ["--min-eigenvalue", f"{least:g}"]
    same, active = shlex.join(words), broken.isin(_ACTIVE)

    sentences = []
    if active.any() and not _moves_outputs(inputs):
        sentences.append(
            f"`rpd dispatch {same} --objective redispatch`{also} finds the MW to move."
        )
    elif active.any():
        sentences.append(
            "No move of these units was found to clear that. Other units (`--units`), less load "
            "or stronger branches may."
        )
        if not after_outages:  # the other limits may be broken only to relieve those
            return sentences
    if not active.all():
        outputs = _AT_STORED_OUTPUTS if _moves_outputs(inputs) else ""
        sentences.append(f"`rpd support {same}`{also} finds the Mvar to add{outputs}.")
    return sentences


def remedies_without_flow(inputs: Mapping[str, Any]) -> str:
    same = shlex.join([str(inputs.get("case", "CASE")), *_network_flags(inputs)])
    text = f"`rpd support {same}` looks for Mvar that give it a solution"
    if _moves_outputs(inputs):
        return f"{text}."
    return f"{text}, and `rpd dispatch {same} --objective redispatch` for MW to move."


def _moves_outputs(inputs: Mapping[str, Any]) -> bool:
    return inputs.get("objective") in ACTIVE_OBJECTIVES


def _outage_flags(inputs: Mapping[str, Any]) -> list[str]:
    words = ["--secure", "--q-limits"] if inputs.get("q_limits") else ["--secure"]
    if len(outages := inputs.get("outages") or ()) <= _MOST_OUTAGES:
        words += _repeated("--outage", outages)
    for name in ("area", "zone", "kv", "rating"):
        words += _repeated(f"--{name}", inputs.get(name))
    return words


def _network_flags(inputs: Mapping[str, Any]) -> list[str]:
    words = _repeated("--ignore", inputs.get("ignore"))
    if inputs.get("fix"):
        words += ["--fix", ",".join(inputs["fix"])]
    if inputs.get("slack") == "distributed":
        words += ["--slack", "distributed"]
    if inputs.get("gang_taps"):
        words.append("--gang-taps")
    return words + _repeated("--exchange", inputs.get("exchange"))


def _repeated(flag: str, values: Any) -> list[str]:
    values = [values] if isinstance(values, str) else values or ()
    return [word for value in values for word in (flag, str(value))]
