"""For a verdict: what to try next on a network that breaks its limits, and what is not checked."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rpd.core.commands import command
from rpd.core.result import Result
from rpd.core.verdict import sentences

_IGNORED = {
    "q-limits": "generators' reactive limits",
    "ratings": "ratings",
    "existing": "limits that are broken already",
}
_REACTIVE = ("min_q_mvar", "max_q_mvar")


def redispatch(inputs: Mapping[str, Any]) -> str:
    """The sentence that advises moving active power."""
    return f"{command('dispatch', inputs, '--objective', 'redispatch')} finds the MW to move."


def overload_advice(inputs: Mapping[str, Any], network: Mapping[str, Any] | None) -> str:
    """A redispatch, if the sketched network has generators to move."""
    if "gen" in (network or {}).get("sources", {}).get("element", ["gen"]):
        return redispatch(inputs)
    return "Move load or DG off the overloaded branches, or reinforce them."


def next_step(
    inputs: Mapping[str, Any],
    network: Mapping[str, Any] | None,
    violations: pd.DataFrame,
    *,
    secure: bool = False,
) -> str:
    """The dispatch that may clear `violations`; with `secure`, under the study's outages."""
    broken, inputs = set(violations.get("limit", ())), {"secure": secure, **inputs}
    texts = []
    if inputs.get("q_limits") is False and broken & set(_REACTIVE):
        generators = violations[violations.limit.isin(_REACTIVE)].element != "ext_grid"
        if generators.any():  # their Mvar may well be what breaks the other limits
            return "Repeat with `--q-limits` first: generators give Mvar that they do not have."
    if "max_loading_percent" in broken:
        texts.append(overload_advice(inputs, network))
    if rest := broken - {"max_loading_percent"}:
        what = "reactive limits" if rest <= set(_REACTIVE) else "voltages"
        reactive = command("dispatch", inputs | {"units": None})
        texts.append(f"{reactive} looks for settings that keep the {what}.")
    return sentences(*texts)


def unchecked(result: Result) -> str:
    """A warning where limits may hold only because some are ignored."""
    ignored = [_IGNORED[kind] for kind in result.inputs.get("ignore") or () if kind in _IGNORED]
    return f"{' and '.join(ignored).capitalize()} are ignored." if ignored else ""
