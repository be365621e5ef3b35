"""Options on the units' sizes and profiles. `--help` imports this, so it must not import numpy."""

from dataclasses import dataclass
from typing import Any

from rpd.core.options import Options, ProfileOptions, option


def _power_factor(_: str, text: str) -> float | str:
    try:
        return 1.0 if text == "unity" else float(text)
    except ValueError:
        return text


@dataclass(frozen=True)
class SizeOptions(Options):
    panel = "Sizes"

    power_factor: float | str = option(
        1,
        "Of every unit, negative to absorb; or 'optimal' to have it chosen.",
        "NUMBER|optimal",
        str,
        read=_power_factor,
    )
    min_power_factor: float | None = option(None, "The lowest that 'optimal' may choose.")
    min_mw: float | None = option(None, "The smallest unit.")
    max_mw: float | None = option(None, "The largest unit.")
    max_mvar: float | None = option(None, "The most reactive power of a unit.")
    max_total_mw: float | None = option(None, "The most that all units may add up to.")
    penetration_percent: float | None = option(None, "The same, as a share of the load.")
    step_mvar: float | None = option(None, "Place capacitors, in whole steps of this.")


@dataclass(frozen=True)
class PeriodOptions(ProfileOptions):
    profiles: Any = option(
        None,
        "Keep the limits at every step of these: a CSV or xlsx table, the network's 'own', its "
        "SimBench 'load-cases', or 'sample-day'.",
        "PROFILES",
        str,
    )
    unit_profile: str | None = option(
        None,
        "The profile that new units follow: solar, wind, or a column's name. By default none.",
        "NAME",
        str,
    )
    all_inverters: bool = option(False, "Give the curves to the existing sgens too.")
