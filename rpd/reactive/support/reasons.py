"""What each bank is there for: the limit that breaks most when it is taken away."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rpd.core import progress
from rpd.core.arrays import Floats, Ints
from rpd.flow.limits import TOLERANCE_PU, Limits
from rpd.flow.model import Flows, Model
from rpd.grid.elements import BRANCH_BUSES
from rpd.reactive.support.margin import max_load_factor
from rpd.reactive.support.search import SupportSearch
from rpd.reactive.support.sites import Sites
from rpd.security.search import SecureSearch
from rpd.stability.eigen import critical_eigenvalues

COLUMNS = ["limit", "at", "outage", "value_without", "bound"]
_WEIGHTS = {"vm_pu": 1.0, "mvar": 0.01}
"""The weight of an excess in per unit, by the limit's unit. Any bank moves a generator's Mvar."""
_OTHER_WEIGHT = 0.1
_INTACT_FIRST = 1.05
"""An outage is named only if it breaks a limit this much more than the intact network does."""
_MUCH = 1 / 3
"""The share of a plan's Mvar from which a capacitor beside a reactor gets a note."""
_SOLVED_NODES = 16_000
"""The most outages times nodes that are solved to explain one bank."""

Breach = tuple[float, tuple[Any, ...]]
"""A violation's weight, and its row in the table of reasons."""


def place(element: str, index: Any, bus: Any, to_bus: Any = None) -> str:
    if element in ("bus", "network"):
        return "the network" if element == "network" else f"bus {bus}"
    if pd.notna(to_bus):
        return f"{element} {index} ({bus}-{to_bus})"
    return f"{element} {index}" + ("" if element in BRANCH_BUSES else f" (bus {bus})")


def bank_reasons(
    search: SupportSearch, sites: Sites, outage_names: Sequence[str], q_limits: bool
) -> pd.DataFrame:
    """A row for each site with a bank. It is empty where no limit breaks without that bank."""
    rows: list[tuple[Any, ...]] = []
    used = np.flatnonzero(sites.mvar(search.best))
    for site in used:
        progress.report("Explaining the banks", len(rows), len(used))
        without = search.best.copy()
        without[sites.banks.reshape(2, -1)[:, site]] = 0
        breaches = _breaches(search, without, outage_names, q_limits)
        rows.append(max(breaches, key=lambda b: b[0], default=(0, (None,) * len(COLUMNS)))[1])
    return pd.DataFrame(rows, columns=COLUMNS).astype({"value_without": float, "bound": float})


def opposed_banks(model: Model, banks: pd.DataFrame) -> list[str]:
    """A note, if much of the plan is a capacitor and a reactor at the two ends of one branch."""
    mvar = np.zeros(model.size)
    mvar[model.nodes_of(banks.bus.tolist())] = banks.mvar
    ends = mvar[model.ends]
    cancelled = np.where(ends.prod(axis=1) < 0, 2 * np.abs(ends).min(axis=1), 0)
    if not cancelled.any() or cancelled.max() < _MUCH * np.abs(mvar).sum():
        return []
    first, second = model.node_buses()[model.ends[cancelled.argmax()]]
    return [
        f"The banks at the neighbouring buses {first} and {second} work against each other. Check "
        "that the limits they are there for are meant; --max-mvar or --candidates rules this out."
    ]


def _breaches(
    search: SupportSearch, settings: Floats, outage_names: Sequence[str], q_limits: bool
) -> Iterator[Breach]:
    problem = search.problem
    flows = problem.fast.solve(problem.points(settings[None]), retry=True)
    for weight, row in _worst(problem.limits, flows, problem.limits.excess(flows), [None]):
        yield weight * _INTACT_FIRST, row
    if not flows.converged[0]:
        return
    targets = []
    if (least := problem.goal.min_eigenvalue) is not None:
        targets.append(("min_eigenvalue", critical_eigenvalues(problem.model, flows)[0], least))
    if search.margin is not None:
        factor = max_load_factor(problem.fast, settings, q_limits)
        targets.append(("min_margin", factor, search.margin))
    for name, value, least in targets:
        if value < least - TOLERANCE_PU:
            yield 1 - value / least, (name, "the network", None, value, least)
    if (secure := search.secure) is not None:
        suspects = _suspects(secure, search.best, settings)
        requirement = secure.relaxation.requirement.only(suspects)
        for rows, flows, excess in requirement.excesses(problem.state(settings)):
            names = [outage_names[k] for k in suspects[rows]]
            yield from _worst(requirement.criteria.limits, flows, excess, names)


def _suspects(secure: SecureSearch, plan: Floats, changed: Floats) -> Ints:
    """The outages that `plan` secures and `changed` is likeliest to break."""
    secured = np.flatnonzero(~secure.failing(plan) & secure.watched & ~secure.relaxation.dropped)
    excess = np.full(len(secure.relaxation.dropped), -np.inf)
    if secure.rows is not None:
        np.maximum.at(excess, secure.rows.outage, secure.rows.excess(changed))
    most = max(_SOLVED_NODES // secure.network.fast.model.size, 1)
    return np.sort(secured[np.argsort(-excess[secured], kind="stable")[:most]])


def _worst(
    limits: Limits, flows: Flows, excess: Floats, outages: Sequence[str | None]
) -> Iterator[Breach]:
    for point in np.flatnonzero(~flows.converged)[:1]:
        yield np.inf, ("power_flow", "the network", outages[point], np.nan, np.nan)
    weights = np.full(len(limits.names), _OTHER_WEIGHT)
    for ending, weight in _WEIGHTS.items():
        weights[np.char.endswith(limits.names, ending)] = weight
    weighted = np.where(excess > TOLERANCE_PU, excess * weights, 0)
    if weighted.any():
        point, column = divmod(int(weighted.argmax()), len(weights))
        limit, element, index, bus, to_bus, value, bound = limits.describe(flows, point, column)
        at = place(element, index, bus, to_bus)
        yield weighted[point, column], (limit, at, outages[point], value, bound)
