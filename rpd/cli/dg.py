"""`rpd dg`: siting, comparison of models, and hosting capacity."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study
from rpd.errors import InputError

if TYPE_CHECKING:
    from rpd.core.result import Result
    from rpd.io.tables.units import UnitsLike

app = Typer(
    no_args_is_help=True,
    help="Study distributed generation.\n\nExample: rpd dg site feeder33 --count 3",
)

_SIZES = "Sizes"

Count = Annotated[int | None, Option(help="How many units to site.")]
Unit = Annotated[
    list[str] | None,
    Option(
        metavar="MW[,MVAR]",
        help="A given unit; may be repeated. Fields may follow by name: 10,vm_pu=1.0 is a PV unit.",
    ),
]
Units = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Given units: a CSV or xlsx table, or the result.json of a siting."
    ),
]
PowerFactor = Annotated[
    str,
    Option(
        metavar="NUMBER|optimal",
        help="Of every unit, negative to absorb; or 'optimal' to have it chosen.",
        rich_help_panel=_SIZES,
    ),
]
MaxMW = Annotated[float | None, Option(help="The largest unit.", rich_help_panel=_SIZES)]
Ignore = Annotated[
    list[str] | None,
    Option(
        metavar="ratings|existing",
        help="Drop the ratings, or the limits that are violated without DG. May be repeated.",
    ),
]


def _size(text: str) -> object:
    return Option(help=text, rich_help_panel=_SIZES)


@app.command()
def site(
    case: options.CaseName,
    count: Count = None,
    unit: Unit = None,
    units: Units = None,
    method: Annotated[
        str | None,
        Option(
            help="exchange (the default), greedy for given units, qpso-mu or another population "
            f"method. {options.POPULATION_METHODS}"
        ),
    ] = None,
    objective: Annotated[
        str | None,
        Option(metavar="loss|deviation|stability", help="By default loss; for greedy, deviation."),
    ] = None,
    candidates: Annotated[list[str] | None, options.bus_option("Only these buses")] = None,
    power_factor: PowerFactor = "1",
    min_power_factor: Annotated[
        float | None, _size("The lowest that 'optimal' may choose.")
    ] = None,
    min_mw: Annotated[float | None, _size("The smallest unit.")] = None,
    max_mw: MaxMW = None,
    max_mvar: Annotated[float | None, _size("The most reactive power of a unit.")] = None,
    max_total_mw: Annotated[float | None, _size("The most that all units may add up to.")] = None,
    penetration_percent: Annotated[float | None, _size("The same, as a share of the load.")] = None,
    step_mvar: Annotated[float | None, _size("Place capacitors, in whole steps of this.")] = None,
    runners_up: Annotated[int, Option(help="How many other placements to show.")] = 4,
    settings: options.Settings = None,
    q_limits: options.QLimits = False,
    ignore: Ignore = None,
    engine: options.Engine = "auto",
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
    """Choose where to connect generation or capacitors, and how much.

    Example: rpd dg site feeder33 --count 3
    """

    def study() -> "Result":
        from rpd.dg.siting import site_dg

        return site_dg(
            case,
            count=count,
            units=_units(unit, units),
            method=method,
            objective=objective,
            candidates=options.parse_buses("--candidates", candidates),
            power_factor=_power_factor(power_factor),
            min_power_factor=min_power_factor,
            min_mw=min_mw,
            max_mw=max_mw,
            max_mvar=max_mvar,
            max_total_mw=max_total_mw,
            penetration_percent=penetration_percent,
            step_mvar=step_mvar,
            runners_up=runners_up,
            settings=settings,
            q_limits=q_limits,
            ignore=ignore,
            engine=engine,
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


@app.command()
def compare(
    case: options.CaseName,
    unit: Unit = None,
    units: Units = None,
    count: Count = None,
    vm_pu: Annotated[float, Option(help="The set-point of the units as PV units.")] = 1.0,
    pv_buses: Annotated[
        list[str] | None, options.bus_option("Make PV units only at these buses")
    ] = None,
    control: Annotated[
        bool, Option("--control", help="Let the dispatch move the units' set-points and Mvar.")
    ] = False,
    method: Annotated[
        str | None, Option(help="Of the dispatch, as in 'rpd dispatch'; hybrid by default.")
    ] = None,
    settings: options.Settings = None,
    q_limits: options.QLimits = False,
    ignore: options.Ignore = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Compare no DG, PQ units and PV units, before and after a reactive dispatch.

    Example: rpd dg compare ieee14-orpd --unit 10,2,bus=14 --unit 10,2,bus=13
    """

    def study() -> "Result":
        from rpd.dg.compare import compare_dg

        return compare_dg(
            case,
            units=_units(unit, units),
            count=count,
            vm_pu=vm_pu,
            pv_buses=options.parse_buses("--pv-buses", pv_buses),
            control=control,
            method=method,
            seed=seed,
            settings=settings,
            q_limits=q_limits,
            ignore=ignore,
            jobs=jobs,
        )

    run_study(study, as_json=json, out=out, force=force)


@app.command()
def hosting(
    case: options.CaseName,
    buses: Annotated[list[str] | None, options.bus_option("Only these buses")] = None,
    power_factor: PowerFactor = "1",
    min_power_factor: Annotated[
        float | None, _size("The lowest that 'optimal' may choose; 0.95 by default.")
    ] = None,
    max_mw: MaxMW = None,
    verify: Annotated[
        bool, Option("--verify", help="Solve every capacity again with pandapower.")
    ] = False,
    settings: options.Settings = None,
    q_limits: options.QLimits = False,
    ignore: Ignore = None,
    engine: options.Engine = "auto",
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Find how much generation each bus can take, and which limit stops it.

    Example: rpd dg hosting feeder33 --power-factor optimal
    """

    def study() -> "Result":
        from rpd.dg.hosting import hosting_capacity

        return hosting_capacity(
            case,
            buses=options.parse_buses("--buses", buses),
            power_factor=_power_factor(power_factor),
            min_power_factor=min_power_factor,
            max_mw=max_mw,
            verify=verify,
            settings=settings,
            q_limits=q_limits,
            ignore=ignore,
            engine=engine,
            jobs=jobs,
            cluster=cluster,
            checkpoint=checkpoint_in(out),
            resume=resume,
        )

    run_study(study, as_json=json, out=out, force=force, resume=resume)


def _units(words: list[str] | None, table: Path | None) -> "UnitsLike | None":
    from rpd.io.tables.units import parse_unit

    if words and table is not None:
        raise InputError("--unit and --units exclude each other. Give only one.")
    return [parse_unit(text) for text in words] if words else table


def _power_factor(text: str) -> float | str:
    try:
        return 1.0 if text == "unity" else float(text)
    except ValueError:
        return text
