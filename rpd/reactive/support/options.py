"""The options of reactive support alone. `--help` imports this, so it must not import numpy."""

from dataclasses import dataclass

from rpd.core.options import Options, option
from rpd.errors import InputError, check_count, check_number


@dataclass(frozen=True)
class SupportOptions(Options):
    step_mvar: float | None = option(None, "Build banks in whole steps of this.", "MVAR")
    max_mvar: float | None = option(None, "The largest bank at one site.", "MVAR")
    count: int | None = option(None, "Build at no more than K sites.", "K")
    site_cost: float = option(0.0, "The cost of each site, whatever its size.")
    mvar_cost: float = option(1.0, "The cost of each Mvar, in the same currency.")
    min_eigenvalue: float | None = option(None, "Keep the critical eigenvalue at least this high.")
    min_margin: float | None = option(
        None, "Keep the collapse beyond this load factor: 1.2 is 20 % more load.", "FACTOR"
    )
    bound: bool = option(False, "Prove a lower bound on the Mvar above 100 buses too.")
    secure: bool = option(False, "Keep the post-outage limits too, by default under N-1.")
    q_limits: bool = option(
        False,
        "After an outage, and on the way to the collapse, let a generator at a reactive limit give "
        "up its voltage.",
    )

    def __post_init__(self) -> None:
        for name in ("step_mvar", "max_mvar", "min_eigenvalue", "min_margin"):
            if (value := getattr(self, name)) is not None:
                check_number(name, value, above=0)
        check_number("mvar_cost", self.mvar_cost, above=0)
        check_number("site_cost", self.site_cost)
        if self.site_cost < 0:
            raise InputError(f"site_cost: {self.site_cost:g} is not allowed. Give 0 or more.")
        if self.count is not None:
            check_count("count", self.count, 1)
        if self.min_margin is not None and self.min_margin <= 1:
            raise InputError(
                f"min_margin: {self.min_margin:g} is not allowed. Give a load factor above 1, as "
                "'rpd margin' reports it: 1.2 is 20 % more load."
            )
        if self.step_mvar and self.max_mvar and self.step_mvar > self.max_mvar:
            raise InputError(
                f"step_mvar ({self.step_mvar:g}) is above max_mvar ({self.max_mvar:g}), so no bank "
                "could be built. Correct one of them."
            )
