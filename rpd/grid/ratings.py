"""Emergency ratings, which hold after an outage."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rpd.core.arrays import Bools, Floats
from rpd.errors import InputError
from rpd.grid.case import Case
from rpd.grid.elements import assign, in_service, numbers, rated_tables

UNRATED = 99999.0
"""pandapower needs a rating on every branch; this one, in kA or MVA, stands for none."""
EMERGENCY_COLUMNS = {"B": "rate_b_percent", "C": "rate_c_percent"}
SIZES = {"line": "max_i_ka", "trafo": "sn_mva", "trafo3w": "sn_hv_mva", "impedance": "rating_mva"}


def emergency_percent(table: pd.DataFrame, rating: str) -> Floats:
    """Of each row, the `max_loading_percent` that rating B or C amounts to; NaN if it has none."""
    percent = numbers(table, EMERGENCY_COLUMNS[rating])
    return np.where((percent > 0) & np.isfinite(percent), percent, np.nan)


def has_emergency_rating(table: pd.DataFrame) -> Bools:
    return np.isfinite(np.fmin(*(emergency_percent(table, letter) for letter in EMERGENCY_COLUMNS)))


def with_rating(case: Case, rating: str | None) -> Case:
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
    for element in rated_tables(case.net):
        table, percent = case.net[element], emergency_percent(case.net[element], letter)
        on, has_one = table.index.isin(in_service(case.net, element).index), np.isfinite(percent)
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
    for column in EMERGENCY_COLUMNS.values():
        assign(table, rows, column, numbers(table, column)[rows] / share)
