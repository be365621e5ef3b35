"""The rows that the three economic dispatch studies print."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

import rpd


def against_paper(label: str, published: float | None, result: Any) -> dict[str, Any]:
    """A published cost beside our runs of the same method, the optimum and its bound."""
    optimum = rpd.economic_dispatch(result.system, result.demand_mw)
    return {
        "System": result.system,
        "Method": label,
        "Published": None if published is None else str(published),
        "Runs": len(result.runs),
        "Our best run": result.statistics["best"],
        "Our mean": result.statistics["mean"],
        "Optimum": optimum.cost,
        "Lower bound": optimum.lower_bound,
    }


def recosted(
    label: str, system: str, demand: float, outputs: Sequence[float], claim: float, **model: str
) -> dict[str, Any]:
    """A printed dispatch and its printed cost, checked."""
    dispatch = pd.DataFrame({"unit": range(1, len(outputs) + 1), "p_mw": outputs})
    check = rpd.verify(system, dispatch, demand=demand, claim=claim, **model)
    return {
        "System": system,
        "Dispatch": label,
        "Printed cost": str(claim),
        "Its cost here": check.cost,
        "Generation (MW)": check.generation_mw,
        "Violations (MW)": check.violation_sum_mw,
        "Printed cost below bound": check.claim_below_bound,
    }
