"""The user's bus names and circuit ids, beside the numbers and indices in a result's tables."""

from typing import Any

import numpy as np
import pandas as pd

_WITH_CIRCUITS = (
    *("line", "trafo", "trafo3w", "impedance", "switch", "dcline"),
    *("gen", "sgen", "ext_grid", "load", "shunt"),
)


def has_ids(net: Any) -> bool:
    """Whether the net comes from a format in which names and ids tell its elements apart."""
    return any("circuit" in net[table] or "origin_id" in net[table] for table in _WITH_CIRCUITS)


def labelled(frame: pd.DataFrame, net: Any) -> pd.DataFrame:
    """With a name after each column of buses, and the circuit of each `element` and `index`."""
    frame = frame.copy()
    names = _texts(net.bus["name"])
    buses = [str(column) for column in frame if column == "bus" or str(column).endswith("_bus")]
    for column in buses:
        if names.empty or f"{column}_name" in frame or frame[column].dtype.kind not in "iuf":
            continue
        own = _cells(names, frame[column])
        if "name" not in frame or frame["name"].tolist() != [name or "" for name in own]:
            _insert_after(frame, column, f"{column}_name", own)
    # CGMES has no circuit ids, but names its equipment.
    has_circuits = any("circuit" in net[table] for table in _WITH_CIRCUITS)
    source, label = ("circuit", "circuit") if has_circuits else ("name", "element_name")
    if {"element", "index"} <= set(frame) and label not in frame:
        labels = np.full(len(frame), None)
        for table in (table for table in _WITH_CIRCUITS if source in net[table]):
            rows = (frame["element"] == table).to_numpy()
            labels[rows] = _cells(_texts(net[table][source]), frame["index"][rows])
        _insert_after(frame, "index", label, labels)
    return frame


def _texts(column: pd.Series) -> pd.Series:
    texts = column.dropna().astype(str)
    return texts[texts != ""]


def _cells(texts: pd.Series, keys: pd.Series) -> np.ndarray:
    """The text for each key, or None."""
    rows = texts.index.get_indexer(pd.Index(keys.to_numpy(float, na_value=np.nan)))
    return np.append(texts.to_numpy(object), np.array([None]))[rows]


def _insert_after(frame: pd.DataFrame, column: str, name: str, values: np.ndarray) -> None:
    frame.insert(list(frame).index(column) + 1, name, pd.Series(values, frame.index, object))
