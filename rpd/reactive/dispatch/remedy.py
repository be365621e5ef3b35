"""The commands that would find a remedy for what a dispatch could not keep."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rpd.core.commands import command
from rpd.flow.advice import overload_advice, redispatch
from rpd.reactive.dispatch.options import ACTIVE_OBJECTIVES
from rpd.security.outcomes import FAILING, outcomes_of

_ACTIVE = ("max_loading_percent", "min_p_mw", "max_p_mw")
_AT_EARLIER_OUTPUTS = (
    " at the outputs before this dispatch; for its own, give its result.json as `--settings`"
)


def remedies(
    inputs: Mapping[str, Any],
    network: Mapping[str, Any] | None,
    violations: pd.DataFrame,
    outages: pd.DataFrame,
) -> list[str]:
    """For the intact network's `violations`, or else for the `outages` that are not secured."""
    broken = violations.get("limit", pd.Series())
    if after_outages := broken.empty and not outages.empty:
        broken = outages.limit[outcomes_of(outages).isin([*FAILING, "inherited"])]
    active, sentences = broken.isin(_ACTIVE), []
    if active.any() and not _moves_outputs(inputs):
        sentences.append(overload_advice(inputs, network))
    elif active.any():
        sentences.append(
            "No move of these units was found to clear that. Other units (`--units`), less load "
            "or stronger branches may."
        )
        if not after_outages:  # the other limits may be broken only to relieve those
            return sentences
    if not active.all():
        outputs = _AT_EARLIER_OUTPUTS if _moves_outputs(inputs) else ""
        sentences.append(f"{_support(inputs)} finds the Mvar to add{outputs}.")
    return sentences


def remedies_without_flow(inputs: Mapping[str, Any]) -> str:
    text = f"{_support(inputs)} looks for Mvar that give it a solution."
    return text if _moves_outputs(inputs) else f"{text} {redispatch(inputs)}"


def _support(inputs: Mapping[str, Any]) -> str:
    return command("support", {**inputs, "units": None})


def _moves_outputs(inputs: Mapping[str, Any]) -> bool:
    return inputs.get("objective") in ACTIVE_OBJECTIVES
