"""The ratings in a PSS/E case, and notes on those that are not checked."""

import numpy as np

from rpd.core.arrays import Bools, Floats
from rpd.core.notes import Info
from rpd.errors import counted
from rpd.grid.ratings import UNRATED
from rpd.io.psse.records import PsseFile, Records

_FURTHER = range(4, 13)  # the ratings after A, B and C


def ratings(records: Records, prefix: str = "", sets: range = range(1, 4)) -> Floats:
    """Ratings A, B and C in MVA, each as a row; NaN for none."""
    mva = np.array([records.limits(f"{prefix}rate{k}", 0) for k in sets])
    return np.where((mva > 0) & (mva < UNRATED), mva, np.nan)


def branch_ratings(file: PsseFile, records: Records) -> Floats:
    """As `ratings`. From revision 36 on, a switching device names a set of them."""
    names = records.text("rsetnam")
    if not names.any():
        return ratings(records)
    sets = file["swdratset"]
    column = {name: k for k, name in enumerate(sets.text("name"))}
    known = np.column_stack([ratings(sets), np.full(3, np.nan)])
    known[[k - 1 for k in file.foreign_units if k <= 3]] = np.nan
    return known[:, [column.get(name, -1) for name in names]]


def is_rated(file: PsseFile, records: Records) -> Bools:
    return np.count_nonzero(branch_ratings(file, records) > 0, axis=0) > 0


def emergency_percents(mva: Floats, stand_in: Floats | float = np.nan) -> dict[str, Floats]:
    """`stand_in` is the rating that the net gives a branch without rating A."""
    normal = np.where(np.isnan(mva[0]), stand_in, mva[0])
    return {"rate_b_percent": 100 * (mva[1] / normal), "rate_c_percent": 100 * (mva[2] / normal)}


def rated_in_mva(file: PsseFile, unit_field: str, default: int, count: int) -> np.ndarray:
    """The column rating_is_mva. If the field is positive, ratings are currents, as MVA at 1 pu."""
    in_mva = bool(file["caseid"].numbers(unit_field, default)[0] <= 0)
    # As objects, because pandapower cannot add rows to a table with a bool column of ours.
    return np.full(count, in_mva, dtype=object)


def further_ratings(file: PsseFile) -> list[str]:
    """A note that counts the ratings which no study can choose."""
    tables = [(file[section], "") for section in ("acline", "sysswd", "swdratset")]
    tables += [(file["transformer"], f"wdg{winding}") for winding in "123"]
    stated = (ratings(*table, _FURTHER) for table in tables if file.revision >= 34)
    if not (count := sum(int(np.isfinite(mva).sum()) for mva in stated)):
        return []
    return [
        Info(f"Only RATE1 to RATE3 are read: {counted(count, 'further rating')} cannot be checked.")
    ]


def unread_ratings(file: PsseFile) -> list[str]:
    """Notes that count the ratings which would hold, and are not checked."""
    notes, known = [], {"", *file["swdratset"].text("name")}
    names = [name for section in ("sysswd", "subswd") for name in file[section].text("rsetnam")]
    if lacking := sum(name not in known for name in names):
        notes.append(
            f"The ratings of {counted(lacking, 'switching device')} are not checked: the file "
            "lacks the rating set that they name."
        )
    if any(names) and any(k <= 3 for k in file.foreign_units):
        notes.append(
            f"Some ratings of {counted(sum(map(bool, names)), 'switching device')} are not "
            "checked: SWDRATNAM gives them in another unit than MVA."
        )
    if count := len(file["interface"]):
        notes.append(f"The limits of {counted(count, 'interface')} are not checked.")
    return notes
