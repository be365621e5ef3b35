"""`rpd dg`: siting, comparison of models, and hosting capacity."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from typer import Typer

from rpd.cli.help import PlainCommand, PlainGroup
from rpd.cli.options import OUTAGES, CaseName, bus_flag, run_command, with_flags
from rpd.core.options import (
    POPULATION_METHODS,
    Flag,
    InverterOptions,
    NetworkOptions,
    ParallelOptions,
    ProfileOptions,
    SearchOptions,
)
from rpd.dg.options import PeriodOptions, SizeOptions
from rpd.errors import InputError

app = Typer(
    cls=PlainGroup,
    no_args_is_help=True,
    help="Study distributed generation.\n\nExample: rpd dg site feeder33 --count 3",
)

_UNITS = {
    "count": Flag(None, "How many units to site.", kind=int),
    "unit": Flag(
        None,
        "A given unit; may be repeated. Fields may follow by name: 10,vm_pu=1.0 is a PV unit.",
        "MW[,MVAR]",
        list[str],
    ),
    "units": Flag(
        None, "Given units: a CSV or xlsx table, or the result.json of a siting.", "FILE", Path
    ),
}
_NETWORK = NetworkOptions.flags("settings", "q_limits", "regulate", "slack", "ignore", "engine") | {
    "ignore": Flag(
        None,
        "Drop the ratings, or the limits that are violated without DG. May be repeated.",
        "ratings|existing",
        list[str],
    )
}
_PERIOD = (
    PeriodOptions.flags("profiles", "unit_profile") | ProfileOptions.flags(),
    InverterOptions.flags(),
    {"all_inverters": replace(PeriodOptions.flags()["all_inverters"], panel=InverterOptions.panel)},
)


def _shares(option: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: '{text}' is no list of numbers. Write 2,1,1.") from None


@app.command(cls=PlainCommand)
@with_flags(
    _UNITS,
    _NETWORK,
    SizeOptions.flags(),
    *_PERIOD,
    SearchOptions.flags(),
    ParallelOptions.flags(),
    method=Flag(
        None,
        "exchange (the default), greedy for given units, qpso-mu or another population "
        f"method. {POPULATION_METHODS}",
    ),
    objective=Flag(None, "By default loss; for greedy, deviation.", "loss|deviation|stability"),
    runners_up=Flag(4, "How many other placements to show."),
    candidates=bus_flag("Only these buses"),
)
def site(case: CaseName, **options: Any) -> None:
    """Choose where to connect generation or capacitors, and how much.

    Example: rpd dg site feeder33 --count 3
    """
    run_command("site_dg", case, **_with_units(options))


@app.command(cls=PlainCommand)
@with_flags(
    _UNITS,
    NetworkOptions.flags("settings", "q_limits", "ignore"),
    SearchOptions.flags("seed"),
    ParallelOptions.flags("jobs"),
    vm_pu=Flag(1.0, "The set-point of the units as PV units."),
    pv_buses=bus_flag("Make PV units only at these buses"),
    control=Flag(False, "Let the dispatch move the units' set-points and Mvar."),
    method=Flag(None, "Of the dispatch, as in 'rpd dispatch'; hybrid by default."),
)
def compare(case: CaseName, **options: Any) -> None:
    """Compare no DG, PQ units and PV units, before and after a reactive dispatch.

    Example: rpd dg compare ieee14-orpd --unit 10,2,bus=14 --unit 10,2,bus=13
    """
    run_command("compare_dg", case, **_with_units(options))


@app.command(cls=PlainCommand)
@with_flags(
    _NETWORK,
    SizeOptions.flags("power_factor", "max_mw"),
    *_PERIOD,
    OUTAGES
    | {
        "outages": replace(
            OUTAGES["outages"], help="A CSV, xlsx or PSS/E .con list to hold after."
        ),
        "confirm": replace(OUTAGES["confirm"], help="Solve the N smallest capacities again."),
    },
    ParallelOptions.flags(),
    buses=bus_flag("Only these buses"),
    together=Flag(False, "Put a unit of one size at all of --buses at once."),
    shares=Flag(
        None, "Or units whose sizes are in this proportion: 2,1,1.", "N,...", str, read=_shares
    ),
    curtail_percent=Flag(
        None,
        "Also find the size that loses this share of its energy.",
        "PERCENT",
        float,
        "Profiles",
    ),
    verify=Flag(False, "Solve every capacity again with pandapower."),
    min_power_factor=Flag(
        None, "The lowest that 'optimal' may choose; 0.95 by default.", kind=float, panel="Sizes"
    ),
)
def hosting(case: CaseName, **options: Any) -> None:
    """Find how much generation each bus can take, and which limit stops it.

    Example: rpd dg hosting feeder33 --power-factor optimal
    """
    run_command("hosting_capacity", case, **options)


def _with_units(options: dict[str, Any]) -> dict[str, Any]:
    """The options with every --unit as the study's `units`."""
    from rpd.io.tables.units import parse_unit

    if (file := options["units"]) and str(file).isdigit() and not file.exists():
        raise InputError(f"--units takes a file. For that many units, write --count {file}.")
    if not (words := options.pop("unit")):
        return options
    if options["units"] is not None:
        raise InputError("--unit and --units exclude each other. Give only one.")
    return options | {"units": [parse_unit(text) for text in words]}
