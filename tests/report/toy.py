"""A small result and its page, with names that try to be markup."""

import sys
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import ModuleType

import numpy as np
import pandas as pd

from rpd.core.result import Result
from rpd.report import plots
from rpd.report.maps.views import View
from rpd.report.network_views import network_map
from rpd.report.page import Page, Picture, Table

NAMES = ["<script>document.title='hit'</script>", "[red]x[/red]", r"$\frac{$", "=1+1", "a\x1b[2Jb"]


@dataclass(frozen=True)
class Mode:
    eigenvalue: float
    buses: tuple[int, ...]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Toy(Result):
    kind = "toy"

    loss_mw: float
    bound_mw: float | None
    feasible: bool
    by_bus: dict[int, float]
    modes: tuple[Mode, ...]
    buses: pd.DataFrame
    violations: pd.DataFrame
    drawn: bool = False

    @property
    def solved(self):
        return self.feasible

    def summary(self):
        return f"The loss is {self.loss_mw:.3f} MW."


def toy(**changes):
    buses = {
        "bus": [1, 2, 3, 5, 80],
        "name": NAMES,
        "vm_pu": [1.0, 0.987654321, np.nan, 1.02, 0.95],
        "p_mw": [-12.5, -1e-9, 0.1 + 0.2, 4.0, 5.0],
        "unknown_percent": np.nan,
        "step": pd.array([1, None, 3, 4, 5], "Int64"),
        "slack": [True, False, False, False, False],
    }
    edges = [[1, 2], [2, 3], [2, 5], [5, 80]]
    values = {
        "loss_mw": 4.5,
        "bound_mw": None,
        "feasible": True,
        "by_bus": {1: 0.5, 80: np.nan},
        "modes": (Mode(0.25, (3, 5)), Mode(np.nan, ())),
        "buses": pd.DataFrame(buses),
        "violations": pd.DataFrame(
            {"limit": pd.Series(dtype=object), "by_pu": pd.Series(dtype=float)}
        ),
        "inputs": {"case": NAMES[0], "seed": 7},
        "notes": ("Limits were assumed.",),
        "network": {"buses": buses["bus"], "edges": edges, "xy": None},
    }
    return Toy(**values | changes)


def page(result: Toy):
    buses = result.buses
    voltages = dict(zip(buses["bus"], buses["vm_pu"], strict=True))
    pictures = [
        Picture(NAMES[2], lambda ax: plots.bars(ax, buses["name"], buses["p_mw"], NAMES[2])),
        network_map(result, "Map", [View("Toy", voltages, NAMES[2])]),
    ]
    tables = [Table("Buses", buses), Table("Violations", result.violations, "No limit is broken.")]
    return Page(NAMES[0], [("Name", NAMES[1])], pictures if result.drawn else [], tables)


def install(monkeypatch):
    """Make 'toy' a kind of result, and return its page module."""
    module = ModuleType("rpd.report.pages.toy")
    module.__spec__ = ModuleSpec(module.__name__, None)
    module.page = page
    monkeypatch.setitem(sys.modules, module.__name__, module)
    return module
