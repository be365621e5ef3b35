"""How scenarios are drawn. `--help` imports this, so it must not import numpy."""

from dataclasses import dataclass

from rpd.core.options import Options, option
from rpd.errors import InputError, check_count, check_number

MAX_SAMPLES = 100_000_000


@dataclass(frozen=True)
class SamplingOptions(Options):
    panel = "Sampling"

    samples: int = option(10_000, "Scenarios to draw.")
    load_sigma: float = option(0.05, "Relative standard deviation of each load.")
    dg_sigma: float = option(0.3, "Relative standard deviation of each DG unit.")
    correlation: float = option(0.5, "Correlation of any two loads, and of any two units.")
    seed: int = option(0, "Seed of the random samples.")

    def __post_init__(self) -> None:
        check_count("samples", self.samples, 2, MAX_SAMPLES)
        check_count("seed", self.seed, 0)
        for name in ("load_sigma", "dg_sigma", "correlation"):
            check_number(name, value := getattr(self, name))
            if not 0 <= value <= 1:
                raise InputError(f"{name}: {value:g} is not allowed. Give 0 to 1; 5 % is 0.05.")
