"""The options of an economic model. `--help` imports this, so it must not import numpy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rpd.core.options import Options, option
from rpd.errors import refuse_given


@dataclass(frozen=True)
class ModelOptions(Options):
    """What a system has beyond its table of units. A table here replaces a bundled one."""

    panel = "Economic model"

    zones: Any = option(None, "Prohibited zones: unit, zone_low_mw, zone_high_mw.", "FILE", Path)
    ramps: Any = option(None, "Ramp limits: unit, p0_mw, ramp_up_mw, ramp_down_mw.", "FILE", Path)
    losses: Any = option(None, "Loss coefficients: unit, b1, b2, ..., b0, b00_mw.", "FILE", Path)
    valve_origin: str | None = option(
        None,
        "Whose minimum output a valve term starts from; the segment's by default.",
        "segment|unit",
    )
    ignore: str | Sequence[str] | None = option(
        None, "Drop these parts. May be repeated.", "zones|ramps|losses", list[str]
    )

    def refuse_for_network(self, demand: float | None) -> None:
        given = {"demand": demand} | vars(self) | {"ignore": None}  # a network has limits to ignore
        refuse_given(given, "this applies to economic systems only. Leave it out")
