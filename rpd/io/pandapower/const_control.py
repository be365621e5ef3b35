"""The tables of pandapower's ConstControl, kept in the net as plain data and read as profiles."""

from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Floats
from rpd.errors import InputError, listed
from rpd.grid.elements import Element, Net
from rpd.grid.profiles import Factors, elements_of, scalable, sharing_a_set_point, unfollowed, word
from rpd.grid.scaling import STAYS, Followers

TABLE = "rpd_profiles"
"""A table of the net: a column `time` or `step`, then columns named as in 'load 3 p_mw'."""
_POWERS = ("p_mw", "q_mvar", "scaling")
VARIABLES: dict[Any, tuple[str, ...]] = dict.fromkeys(("load", "sgen", "storage"), _POWERS)
VARIABLES |= {"gen": ("p_mw", "scaling", "vm_pu"), "ext_grid": ("vm_pu",)}


def controlled_values(net: Net, attributes: dict[str, Any]) -> pd.DataFrame | None:
    """One controller's columns; None if it has no table, or sets what is no profile."""
    element, source = attributes.get("element"), attributes.get("data_source")
    frame = source.get("df") if isinstance(source, dict) else getattr(source, "df", None)
    if frame is None or (variable := attributes.get("variable")) not in VARIABLES.get(element, ()):
        return None
    if isinstance(frame, dict):
        frame = pd.DataFrame(frame["data"], _index(frame["index"]), frame["columns"])
    indices = np.ravel(attributes["element_index"]).astype(np.int64)
    if not np.isin(indices, net[element].index).all():
        raise KeyError(element)
    names = attributes["profile_name"]
    chosen = frame[list(names) if np.ndim(names) else [names]]
    values = chosen.to_numpy(float) * np.asarray(attributes.get("scale_factor", 1.0), float)
    columns = [f"{element} {index} {variable}" for index in indices]
    return pd.DataFrame(np.broadcast_to(values, (len(frame), len(indices))), frame.index, columns)


def lost_its_zone(attributes: dict[str, Any]) -> bool:
    """Whether a controller's times come from JSON as bare instants, which may have had a zone."""
    source = attributes["data_source"]
    frame = source["df"] if isinstance(source, dict) else None
    return isinstance(frame, dict) and isinstance(_index(frame["index"]), pd.DatetimeIndex)


def keep_tables(net: Net, parts: list[pd.DataFrame]) -> None:
    """Where two controllers set one cell, the later one holds. Steps that one lacks are empty."""
    if any(not part.index.equals(parts[0].index) for part in parts):
        parts = [part[~part.index.duplicated()] for part in parts]
    table = pd.concat(parts, axis=1)
    table = table.loc[:, ~table.columns.duplicated(keep="last")]
    index = table.index
    if isinstance(index, pd.DatetimeIndex):
        local = index.tz_localize(None).to_numpy().astype("datetime64[s]")
        clock = {"time": np.datetime_as_string(local).astype(object)}
    else:
        clock = {"step" if index.dtype.kind in "iu" else "time": index.to_numpy()}
    net[TABLE] = pd.concat([pd.DataFrame(clock), table.reset_index(drop=True)], axis=1)


def scale_tables(net: Net, element: str, rows: pd.Index, factor: float) -> None:
    """The powers in the tables replace an element's own, so they have to be scaled with it."""
    if TABLE in net:
        names = [f"{element} {index} {power}" for index in rows for power in _POWERS[:2]]
        net[TABLE][net[TABLE].columns.intersection(names)] *= factor


def profiles(net: Net) -> tuple[pd.DataFrame, Factors]:
    """Their times and values. As in pandapower, a power is multiplied by its element's scaling."""
    table, members = net[TABLE], scalable(net)
    clock = table.columns.intersection(["time", "step"])
    given = {name: _numbers(table, name) for name in table.columns.drop(clock)}
    values: dict[str, Floats] = {}
    column, weight = np.full((2, len(members)), STAYS), np.full((2, len(members)), np.nan)
    for k, ((element, index), scaling) in enumerate(
        zip(elements_of(members), members.scaling, strict=True)
    ):
        varying = given.get(f"{element} {index} scaling")
        for part, variable in enumerate(("p_mw",) if element == "gen" else _POWERS[:2]):
            name = f"{element} {index} {variable}"
            if name in given or varying is not None:
                power = given[name] if name in given else net[element].at[index, variable]
                column[part, k], weight[part, k] = len(values), 1.0
                values[name] = power * (scaling if varying is None else varying)
    units = [name for name in values if name.split()[::2] in (["sgen", "p_mw"], ["gen", "p_mw"])]
    shapes = {
        name.removesuffix(" p_mw"): values[name] / (values[name].max() or 1) for name in units
    }
    followed = members.profile.map(word).to_numpy()
    for name, shape in shapes.items():
        if (following := followed == word(name)).any():
            column[:, following], values[name] = len(values), shape
    held: dict[Element, int] = {}
    for name in (name for name in given if name.endswith(" vm_pu")):
        element, index, _ = name.split()
        held[element, int(index)], values[name] = len(values), given[name]
    scaled, shared = (column != STAYS).any(axis=0), sharing_a_set_point(net, held)
    notes = unfollowed(members[~scaled], "No ConstControl sets")
    if idle := [f"{element} {index}" for element, index in held.keys() - shared.keys()]:
        notes.append(
            f"The vm_pu of {listed(sorted(idle))} holds no voltage, so it is not followed."
        )
    if not values:
        raise InputError("profiles: the net's ConstControls set nothing that is in service.")
    (p_column, q_column), (mw, mvar) = column[:, scaled], weight[:, scaled]
    followers = Followers(p_column, q_column, mw, mvar, shared)
    matrix, elements = np.column_stack(list(values.values())), elements_of(members[scaled])
    return table[clock], Factors(tuple(values), matrix, elements, followers, tuple(notes), shapes)


def _index(labels: list[Any]) -> pd.Index:
    """JSON holds a time as text, or as milliseconds since 1970."""
    index = pd.Index(labels)
    if index.dtype.kind == "i" and len(index) and index.min() > 1e11:
        return pd.to_datetime(index, unit="ms")
    return index


def _numbers(table: pd.DataFrame, name: str) -> Floats:
    values = table[name].to_numpy(float)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"the ConstControl of {name} has no number at {table.iloc[row, 0]}. Fill it in, and "
            "give the tables of all controllers the same index."
        )
    return values
