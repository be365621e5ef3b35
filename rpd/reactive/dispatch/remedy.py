"""The commands that would find a remedy for what a dispatch could not keep."""

import shlex
from collections.abc import Mapping
from typing import Any

import pandas as pd

_ACTIVE = ("max_loading_percent", "min_p_mw", "max_p_mw")


def remedies(
    inputs: Mapping[str, Any], violations: pd.DataFrame, outages: pd.DataFrame
) -> list[str]:
    """For the intact network's `violations`, or else for the `outages` that are not secured."""
    broken, secure = violations.get("limit", pd.Series()), ""
    if broken.empty and not outages.empty:
        broken = outages.limit[outages.status.isin(["violated", "diverged"])]
        secure = " --secure --q-limits" if inputs.get("q_limits") else " --secure"
    same = shlex.quote(str(inputs.get("case", "CASE"))) + secure
    same += "".join(f" --ignore {kind}" for kind in inputs.get("ignore") or ())
    if inputs.get("fix"):
        same += f" --fix {','.join(inputs['fix'])}"
    if inputs.get("slack") == "distributed":
        same += " --slack distributed"

    sentences, active = [], broken.isin(_ACTIVE)
    if active.any() and inputs.get("objective") not in ("cost", "redispatch"):
        sentences.append(f"`rpd dispatch {same} --objective redispatch` finds the MW to move.")
    if not active.all():
        if (least := inputs.get("min_eigenvalue")) is not None:
            same += f" --min-eigenvalue {least:g}"
        sentences.append(f"`rpd support {same}` finds the Mvar to add.")
    return sentences
