"""The systems that come with rpd."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from rpd.io.catalogue import DATA
from rpd.io.tables.table import read_table

_FOLDER = DATA / "economic"


def usual_demands() -> dict[str, float]:
    """The demand in MW at which each bundled system is usually studied, by name."""
    index = pd.read_csv(_FOLDER / "systems.csv")
    return dict(zip(index["name"], index["demand_mw"].astype(float), strict=True))


def bundled_file(name: str, part: str = "") -> Path | None:
    """A bundled system's units, or its 'zones', 'ramps' or 'losses' if it has any."""
    path = _FOLDER / (f"{name}-{part}.csv" if part else f"{name}.csv")
    return path if path.is_file() else None


def bundled_systems() -> pd.DataFrame:
    """One row for each system: name, units, demand_mw, description and origin."""
    index = pd.read_csv(_FOLDER / "systems.csv")
    tables = (read_table(_FOLDER / f"{name}.csv", others="keep") for name in index["name"])
    index.insert(1, "units", [len(set(table.texts("unit"))) for table in tables])
    return index


def is_matpower(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in (".m", ".mat")


def is_economic(case: Any) -> bool:
    """Whether `case` stands for generating units rather than for a network."""
    if isinstance(case, str | os.PathLike):
        return case in usual_demands() or Path(case).suffix.lower() in (".csv", ".tsv", ".xlsx")
    return isinstance(case, pd.DataFrame)
