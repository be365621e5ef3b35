"""Why a plan is not feasible, in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rpd.errors import counted, listed
from rpd.grid.elements import rows_of
from rpd.reactive.support.built import BuiltPlan
from rpd.reactive.support.options import SupportOptions
from rpd.reactive.support.reasons import place
from rpd.reactive.support.search import SupportSearch

_CURES = {
    "max_loading_percent": (
        "the rating of {}: an overload that takes active power or a stronger branch to cure"
    ),
    "min_vm_pu": "the lowest voltage of {} without breaking another limit",
    "max_vm_pu": "the highest voltage of {} without breaking another limit",
}


def incurable(search: SupportSearch, plan: BuiltPlan) -> np.ndarray:
    """For each of the plan's violations, whether the search had to give that limit up."""
    limits, flows = plan.problem.limits, plan.verified.flows
    given_up = {limits.describe(flows, 0, k)[:3] for k in np.flatnonzero(search.room).tolist()}
    keys = rows_of(plan.violations, "limit", "element", "index")
    return np.array([key in given_up or key[0] in search.out_of_reach for key in keys], bool)


def obstacles(
    search: SupportSearch,
    plan: BuiltPlan,
    violations: pd.DataFrame,
    hopeless_outages: Sequence[str],
    unsecured: Sequence[str],
    options: SupportOptions,
    *,
    candidates: bool,
    stopped: bool,
) -> Iterator[str]:
    """`hopeless_outages` are those of `unsecured` that the search has given up."""
    banks = "No reactive support"
    banks += " at the candidates" if candidates else ""
    banks += f" of up to {options.max_mvar:g} Mvar a site" if options.max_mvar else ""
    solved = plan.verified.converged
    if not (solved or stopped) and (search.relaxed is None or search.room.any()):
        yield (
            f"{banks} was found to give the network a power flow within its limits: it cannot "
            "carry this much active power. It needs less load, generation nearer to the "
            "load, or new branches."
        )
        return
    for limit, rows in violations[violations.incurable].groupby("limit", sort=False):
        places = listed((place(*r) for r in rows_of(rows, "element", "index", "bus", "to_bus")), 4)
        if limit in search.out_of_reach:
            yield f"{banks} reaches {limit} {rows.bound.iloc[0]:g} within the network's limits."
        else:
            yield f"{banks} keeps {_CURES.get(str(limit), f'{limit} of {{}}').format(places)}."
    if hopeless_outages:
        yield (
            f"{banks} keeps the limits after {listed(hopeless_outages, 5)}, together with all "
            "the others."
        )
    if solved and violations.incurable.all() and len(unsecured) == len(hopeless_outages):
        return
    if stopped:
        yield "The search was stopped before it had a plan that keeps the limits."
    elif search.relaxed is None:
        yield "Ipopt did not converge, so a plan may well exist."
    else:
        sites = f"at {counted(options.count, 'site')} or fewer" if options.count else ""
        steps = f"in steps of {options.step_mvar:g} Mvar" if options.step_mvar else ""
        narrowed = (
            " and ".join(filter(None, (sites, steps))) or "with taps and banks on their steps"
        )
        yield f"No plan was found {narrowed}, though without that there seems to be one."
