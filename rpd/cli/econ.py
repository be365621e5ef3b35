"""`rpd econ`."""

import math
from typing import Annotated, Any

from typer import Argument

from rpd.cli.options import DEMAND, run_command, with_flags
from rpd.core.options import POPULATION_METHODS, Flag, ParallelOptions, SearchOptions
from rpd.economic.options import ModelOptions
from rpd.errors import InputError

_MOST_STEPS = 10_000  # of a sweep; a slip in its step should not start hours of work
_SYSTEM = "A bundled name (see 'rpd cases'), units in CSV or xlsx, or a MATPOWER file."


@with_flags(
    ModelOptions.flags(),
    SearchOptions.flags(),
    ParallelOptions.flags(),
    demand=DEMAND,
    sweep=Flag(None, "Solve a range of demands, in MW.", "FROM:TO:STEP"),
    method=Flag("exact", f"exact, qpso-mu or another population method. {POPULATION_METHODS}"),
    gap=Flag(1e-8, "Relative gap at which the exact search stops."),
)
def econ(system: Annotated[str, Argument(metavar="SYSTEM", help=_SYSTEM)], **options: Any) -> None:
    """Share a demand among generating units at least cost, with a proved lower bound.

    Example: rpd econ valve40 --demand 10500
    """
    if (sweep := options.pop("sweep")) is not None:
        if options["demand"] is not None:
            raise InputError("--demand and --sweep both set the demand. Give one of them.")
        options["demand"] = _steps(sweep)
    run_command("economic_dispatch", system, **options)


def _steps(sweep: str) -> list[float]:
    """The demands of FROM:TO:STEP, with TO if a step lands on it."""
    try:
        first, last, step = map(float, sweep.split(":"))
    except ValueError:
        first = last = step = math.nan
    if not (0 < step < math.inf and 0 <= (last - first) / step < _MOST_STEPS):
        raise InputError(
            f"--sweep: '{sweep}' is not allowed. Give FROM:TO:STEP in MW, rising and with fewer "
            f"than {_MOST_STEPS:,} steps, such as 2400:2700:100."
        )
    return [round(first + k * step, 9) for k in range(int((last - first) / step + 1e-9) + 1)]
