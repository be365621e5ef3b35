"""`rpd econ`."""

import math
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study
from rpd.errors import InputError

if TYPE_CHECKING:
    from rpd.core.result import Result

_MOST_STEPS = 10_000


def command(
    system: Annotated[
        str,
        Argument(
            metavar="SYSTEM", help="A bundled name (see 'rpd cases'), or units in CSV or xlsx."
        ),
    ],
    demand: options.Demand = None,
    sweep: Annotated[
        str | None, Option(metavar="FROM:TO:STEP", help="Solve a range of demands, in MW.")
    ] = None,
    method: Annotated[
        str,
        Option(help=f"exact, qpso-mu or another population method. {options.POPULATION_METHODS}"),
    ] = "exact",
    gap: Annotated[float, Option(help="Relative gap at which the exact search stops.")] = 1e-8,
    zones: options.Zones = None,
    ramps: options.Ramps = None,
    losses: options.Losses = None,
    valve_origin: options.ValveOrigin = None,
    ignore: options.IgnoreParts = None,
    seed: options.Seed = 0,
    runs: options.Runs = 1,
    population: options.Population = None,
    iterations: options.Iterations = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Share a demand among generating units at least cost, with a proved lower bound.

    Example: rpd econ valve40 --demand 10500
    """
    if sweep is not None and demand is not None:
        raise InputError("--demand and --sweep both set the demand. Give one of them.")
    demands = demand if sweep is None else _steps(sweep)

    def study() -> "Result":
        from rpd.economic.dispatch import economic_dispatch

        return economic_dispatch(
            system,
            demands,
            method=method,
            zones=zones,
            ramps=ramps,
            losses=losses,
            valve_origin="segment" if valve_origin is None else valve_origin,
            ignore=ignore,
            gap=gap,
            seed=seed,
            runs=runs,
            population=population,
            iterations=iterations,
            time_limit=time_limit,
            jobs=jobs,
            cluster=cluster,
            checkpoint=checkpoint_in(out),
            resume=resume,
        )

    run_study(study, as_json=json, out=out, force=force, resume=resume)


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
