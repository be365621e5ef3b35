"""The profiles and load cases that a SimBench net carries, read as SimBench reads them."""

import re

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.errors import InputError, did_you_mean, listed
from rpd.grid.elements import DG_TYPE, Net, in_service
from rpd.grid.profiles import (
    CONSTANT,
    Factors,
    elements_of,
    scalable,
    sharing_a_set_point,
    unfollowed,
)
from rpd.grid.scaling import STAYS, Followers

PROFILES, LOAD_CASES = "profiles", "loadcases"
_GENERATION = ("renewables", "powerplants")
_TABLES = {"load": ("load",), "storage": ("storage",), "sgen": _GENERATION, "gen": _GENERATION}
_KINDS = {"solar": r"PV\d", "wind": r"WP\d"}
_CASE_COLUMNS = ("pload", "qload", "Wind_p", "PV_p", "RES_p", "Slack_vm")


def has_profiles(net: Net) -> bool:
    return bool(_tables(net))


def profiles(net: Net) -> tuple[pd.DataFrame, Factors]:
    """Their times and factors. A load has one for MW and one for Mvar; others only for MW."""
    tables, members = _tables(net), scalable(net)
    used: dict[tuple[str, str], int] = {}

    def column_of(element: str, index: int, name: str) -> int:
        for kind in _TABLES[element]:
            if kind in tables and name in tables[kind].columns:
                return used.setdefault((kind, name), len(used))
        known = [str(c) for kind in _TABLES[element] for c in tables.get(kind, ()) if c != "time"]
        raise InputError(
            f"{element} {index}: its profile '{name}' is not in net.profiles."
            f"{did_you_mean(name, known)} Add it there, or correct the column 'profile'."
        )

    shapes = _shapes(tables, members)
    p_column, q_column = np.full((2, len(members)), STAYS)
    rows = zip(members.element, members["index"], members.profile, strict=True)
    for k, (element, index, name) in enumerate(rows):
        if element == "load" and name not in ("", CONSTANT):
            p_column[k] = column_of(element, index, f"{name}_pload")
            q_column[k] = column_of(element, index, f"{name}_qload")
        elif element in _TABLES and name not in ("", CONSTANT):
            p_column[k] = column_of(element, index, shapes.get(name, name))
    added = (members["type"] == DG_TYPE) & (members.element == "sgen")
    q_column[added] = p_column[added]  # they keep their power factor
    if not used:
        raise InputError(
            "net.profiles: no load or generator names one of them in a column 'profile'. "
            "Add that column, or give a table of profiles."
        )
    if len({len(tables[kind]) for kind, _ in used}) > 1:
        raise InputError("net.profiles: its tables differ in length. Give all the same steps.")
    values = np.column_stack([_numbers(tables[kind], name, kind) for kind, name in used])
    first, scaled = tables[next(iter(used))[0]], p_column != STAYS
    own = np.full(scaled.sum(), np.nan)
    factors = Factors(
        columns=tuple(name for _, name in used),
        values=values,
        elements=elements_of(members[scaled]),
        followers=Followers(p_column[scaled], q_column[scaled], own, own),
        notes=tuple(unfollowed(members[~scaled], "There is no profile for")),
        shapes={
            alias: table[name].to_numpy(float)
            for alias, name in shapes.items()
            for table in (tables[kind] for kind in _GENERATION if kind in tables)
            if name in table and len(table) == len(first) and table[name].dtype.kind == "f"
        },
    )
    clock = first[["time"]] if "time" in first else pd.DataFrame({"step": range(len(first))})
    return clock, factors


def load_case_names(net: Net) -> list[str]:
    table = net.get(LOAD_CASES)
    return list(map(str, table.index)) if isinstance(table, pd.DataFrame) else []


def load_cases(net: Net, name: str | None = None) -> tuple[list[str], Factors]:
    """The names and factors of all, or of one. They scale loads and sgens, and set the slack."""
    names = load_case_names(net)
    if not names:
        raise InputError("the network has no SimBench load cases (net.loadcases). Give a table.")
    if name is not None and name not in names:
        raise InputError(f"there is no load case '{name}'. Choose from: {listed(names)}.")
    if missing := [column for column in _CASE_COLUMNS if column not in net[LOAD_CASES]]:
        raise InputError(f"net.loadcases: there is no column {listed(missing)}. Add it.")
    values = np.column_stack([_numbers(net[LOAD_CASES], c, LOAD_CASES) for c in _CASE_COLUMNS])
    if name is not None:
        names, values = [name], values[[names.index(name)]]
    members = scalable(net)
    scaled = members.element.isin(["load", "sgen"]) & (members.profile != CONSTANT)
    members, left = members[scaled], members[~scaled]
    is_load = (members.element == "load").to_numpy()
    # The units that rpd adds have a type of their own, so their profile tells their kind.
    added = members["type"] == DG_TYPE
    kind = members["type"].where(~added, members.profile)
    is_wind, is_solar = kind.str.contains("Wind|WP|^wind"), kind.str.contains("PV|^solar")
    p_column = np.select([is_load, is_solar, is_wind], [0, 3, 2], 4)
    grids = {("ext_grid", index): 5 for index in in_service(net, "ext_grid").index}
    own, held = np.full(len(members), np.nan), sharing_a_set_point(net, grids)
    followers = Followers(
        p_column, np.select([is_load, added], [1, p_column], STAYS), own, own, held
    )
    notes = tuple(unfollowed(left, "Load cases do not scale"))
    shapes = {"solar": values[:, 3], "wind": values[:, 2]}
    return names, Factors(_CASE_COLUMNS, values, elements_of(members), followers, notes, shapes)


def _tables(net: Net) -> dict[str, pd.DataFrame]:
    tables = net.get(PROFILES)
    if not isinstance(tables, dict):
        return {}
    return {k: t for k, t in tables.items() if isinstance(t, pd.DataFrame) and not t.empty}


def _shapes(tables: dict[str, pd.DataFrame], members: pd.DataFrame) -> dict[str, str]:
    """The profile behind each name. 'solar' and 'wind' are the ones that most MW follow."""
    names = [str(c) for kind in _GENERATION for c in tables.get(kind, ()) if c != "time"]
    shapes = dict(zip(names, names, strict=True))
    profile, mw = members.profile.to_numpy(), members.power.to_numpy().real
    own = (members["type"] != DG_TYPE).to_numpy()  # so that adding a unit changes no choice
    for alias, pattern in _KINDS.items():
        if alike := [name for name in names if re.match(pattern, name)]:
            shapes.setdefault(alias, max(alike, key=lambda name: mw[own & (profile == name)].sum()))
    return shapes


def _numbers(table: pd.DataFrame, column: str, kind: str) -> Floats:
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"the net's SimBench table '{kind}', row {table.index[row]}: {column} has no number. "
            "Fill it in."
        )
    return values
