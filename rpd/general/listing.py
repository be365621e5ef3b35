"""What is bundled: networks, set-ups and economic systems."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import pandas as pd

from rpd.core.notes import Info
from rpd.core.result import Result
from rpd.economic.catalogue import bundled_systems
from rpd.io.catalogue import DATA, bundled


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Listing(Result):
    kind: ClassVar[str] = "cases"

    cases: pd.DataFrame
    systems: pd.DataFrame

    def summary(self) -> str:
        return f"{len(self.cases)} networks and set-ups, and {len(self.systems)} economic systems."


def list_cases() -> Listing:
    rows = [(name, _description(path)) for name, path in bundled().items()]
    return Listing(
        cases=pd.DataFrame(rows, columns=["name", "description"]),
        systems=bundled_systems(),
        notes=(Info(f"The files, with their origin, are in {DATA}."),),
    )


def _description(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".toml":
        return tomllib.loads(text)["description"]
    return next(line for line in text.splitlines() if line.startswith("%")).lstrip("% ")
