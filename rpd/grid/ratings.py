"""The ratings of branches: at each of their ends, and in an emergency after an outage."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.errors import InputError
from rpd.grid.elements import (
    BRANCH_BUSES,
    SWITCH_KINDS,
    Net,
    assign,
    flags,
    in_service,
    numbers,
    rated_tables,
)

if TYPE_CHECKING:
    from rpd.grid.case import Case

UNRATED = 99999.0
"""pandapower needs a rating on every branch; this one, in kA or MVA, stands for none."""
EMERGENCY_COLUMNS = {"B": "rate_b_percent", "C": "rate_c_percent"}
SIZES = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": "sn_hv_mva", "impedance": "rating_mva"}
SIZES |= {"switch": "in_ka"}
RATED_ENDS = BRANCH_BUSES | {"switch": ("bus", "element")}


def end_column(rating: str, end: str) -> str:
    """The column with rating A, B or C of one end, which is 'from', 'to', 'hv', 'mv' or 'lv'.

    A is in percent of the branch's rating, and 0 where that end has none. B and C are in percent
    of the end's rating A, and hold in place of the branch's.
    """
    return f"rate_{rating.lower()}_{end.removesuffix('_bus')}_percent"


def _by_end(net: Net, element: str, rating: str, default: float) -> Floats:
    columns = [end_column(rating, end) for end in RATED_ENDS[element]]
    return np.column_stack([numbers(net[element], column, default) for column in columns])


def _own_shares(net: Net, element: str) -> Floats:
    shares = _by_end(net, element, "A", 100) / 100
    return np.where(shares > 0, shares, np.inf)


def switch_shares(net: Net, element: str) -> Floats:
    """(rows, ends): the rating of a closed switch at each end, as a share of the branch's."""
    table, switch, ends = net[element], net.switch, RATED_ENDS[element]
    shares = np.full((len(table), len(ends)), np.inf)
    if not (rated := numbers(switch, "in_ka") > 0).any():
        return shares
    switch = switch[rated & (switch.et == SWITCH_KINDS.get(element)) & flags(switch, "closed")]
    rows = table.index.get_indexer(switch.element)
    own = table.iloc[rows]
    for k, end in enumerate(ends if len(own) else ()):
        side = end.removesuffix("_bus")
        ka: Floats = numbers(own, "max_i_ka")
        if element != "line":
            mva = numbers(own, "sn_mva" if element == "trafo" else f"sn_{side}_mva")
            ka = mva / np.sqrt(3) / numbers(own, f"vn_{side}_kv")
        ka = ka * numbers(own, "parallel", 1) * numbers(own, "df", 1)
        here = (own[end].to_numpy() == switch.bus.to_numpy()) & (ka > 0)
        np.minimum.at(shares[:, k], rows[here], numbers(switch, "in_ka")[here] / ka[here])
    return shares


def end_shares(net: Net, element: str) -> Floats:
    """(rows, ends): what counts as 100 % at each end, as a share of the branch's rating.

    It is infinite at an end without a rating. A switch there limits the branch, if it is weaker.
    """
    return np.minimum(_own_shares(net, element), switch_shares(net, element))


def end_limits(net: Net, element: str, rating: str) -> Floats:
    """(rows, ends): the loading in percent that rating B or C amounts to; NaN where it has none."""
    percent = _by_end(net, element, rating, np.nan)
    percent[~(percent > 0)] = np.nan
    unstated = np.isnan(percent).all(axis=1)
    percent[unstated] = emergency_percent(net[element], rating)[unstated, None]
    own, switch = _own_shares(net, element), switch_shares(net, element)
    switched = np.isfinite(switch)  # a switch has no emergency rating
    own, switch = own[switched], switch[switched]
    percent[switched] = np.minimum(percent[switched] * own, 100 * switch) / np.minimum(own, switch)
    return percent


def emergency_percent(table: pd.DataFrame, rating: str) -> Floats:
    """Of each row, the `max_loading_percent` that rating B or C amounts to; NaN if it has none."""
    percent = numbers(table, EMERGENCY_COLUMNS[rating])
    return np.where((percent > 0) & np.isfinite(percent), percent, np.nan)


def has_emergency_rating(table: pd.DataFrame) -> Bools:
    return np.isfinite(np.fmin(*(emergency_percent(table, letter) for letter in EMERGENCY_COLUMNS)))


def with_rating(case: "Case", rating: str | None) -> "Case":
    """The case with this rating after an outage, or else its own. Its net may be changed."""
    stated = case.post_outage.rating if rating is None else rating
    letter = "A" if stated is None else str(stated).upper().removeprefix("RATE").strip("_ ")
    if letter not in ("A", *EMERGENCY_COLUMNS):
        raise InputError(f"rating: {stated!r} is not known. Choose from: A, B, C.")
    case = replace(case, post_outage=replace(case.post_outage, rating=letter))
    if letter == "A":
        return case
    if "ratings" in case.ignore:
        return case.noting(f"Rating {letter} limits nothing while 'ratings' are ignored.")
    having = lacking = 0
    for element in (*rated_tables(case.net), "switch"):
        table, percent = case.net[element], emergency_percent(case.net[element], letter)
        has_one = np.isfinite(percent)
        if element == "switch":
            on = flags(table, "closed") & (table.et == "b").to_numpy()
        else:
            on = table.index.isin(in_service(case.net, element).index)
        size = np.abs(numbers(table, SIZES[element], 0)) * numbers(table, "df", 1)
        normal = (size > 0) & (size < UNRATED) & (numbers(table, "max_loading_percent", 100) > 0)
        if element == "trafo3w":  # it has no derating factor to be rebased by
            has_one &= size < UNRATED
        having += int((on & has_one).sum())
        lacking += int((on & normal & ~has_one).sum())
        if (rows := has_one & (size >= UNRATED)).any():
            _rebase(table, rows, percent[rows] / 100)
    text = f"After an outage, rating {letter} holds for {having:,} of {having + lacking:,} rated "
    text += "branches."
    if lacking:
        text += f" The normal rating stays for the {lacking:,} without one."
    return case.noting(text)


def _rebase(table: pd.DataFrame, rows: Bools, share: Floats) -> None:
    """Branches with no normal rating: state their loading on the emergency one, not on UNRATED."""
    assign(table, rows, "df", numbers(table, "df", 1)[rows] * share)
    assign(table, rows, "max_loading_percent", 0.0)  # as in pandapower, no limit
    for column in table.filter(regex=r"^rate_[bc]_(\w+_)?percent$").columns:
        assign(table, rows, column, numbers(table, column)[rows] / share)
