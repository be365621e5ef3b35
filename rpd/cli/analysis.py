"""The commands that analyse a network as it is set."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from rpd.cli.options import OUTAGES, PROFILES, CaseName, bus_flag, run_command, with_flags
from rpd.core.options import Flag, InverterOptions, NetworkOptions, ParallelOptions, ProfileOptions
from rpd.errors import InputError

_AS_SET = NetworkOptions.flags("settings", "q_limits", "regulate", "slack")


@with_flags(_AS_SET, InverterOptions.flags())
def flow(case: CaseName, **options: Any) -> None:
    """Solve the power flow with pandapower, and list the violated limits.

    Example: rpd flow ieee57 --q-limits
    """
    run_command("power_flow", case, **options)


@with_flags(
    _AS_SET,
    modes=Flag(5, "How many modes, from the one nearest zero."),
    negative=Flag(True, "Add negative modes, however far from zero."),
)
def modal(case: CaseName, **options: Any) -> None:
    """Find the weakest modes of the reduced Jacobian, and the buses behind them.

    Example: rpd modal ieee30 --modes 3
    """
    run_command("modal_analysis", case, **options)


@with_flags(
    _AS_SET,
    direction=Flag(
        None, "The growth for each unit of load factor: bus, p_mw, q_mvar.", "FILE", Path
    ),
    pickup=Flag("generators", "Who supplies the added load.", "generators|slack"),
    grow_at=bus_flag("Raise the load only at these buses"),
    qv=bus_flag("Add Q-V curves and margins at these buses"),
)
def margin(case: CaseName, **options: Any) -> None:
    """Raise the load until the voltage collapses, by continuation power flow.

    Example: rpd margin ieee30 --q-limits --qv 30
    """
    run_command("loading_margin", case, **options)


@with_flags(
    _AS_SET,
    OUTAGES | {"confirm": replace(OUTAGES["confirm"], default=3)},
    ParallelOptions.flags(),
    against=Flag(None, "Compare with these settings, under the same outages.", "FILE", Path),
    order=Flag("severity", "Rank by severity, eigenvalue, voltage or loading.", "KEY"),
    margins=Flag(0, "Give the worst N of each group their largest load factor.", "N"),
)
def contingency(case: CaseName, **options: Any) -> None:
    """Solve the network after every single outage, or listed ones, and rank them.

    Example: rpd contingency ieee30 --order eigenvalue --margins 2
    """
    against, margins = options.pop("against"), options.pop("margins")
    if against is None:
        run_command("screen_contingencies", case, margins=margins, **options)
    elif margins:
        raise InputError("--margins does not go with --against. Run each dispatch by itself.")
    else:
        run_command("compare_dispatches", case, against=against, **options)


@with_flags(
    NetworkOptions.flags("settings", "q_limits", "regulate", "slack", "ignore", "engine"),
    ProfileOptions.flags(),
    InverterOptions.flags(),
    ParallelOptions.flags(),
    buses=bus_flag("Keep every step's voltage at these buses"),
    confirm=Flag(1, "Solve the worst N steps by each figure again by pandapower.", "N"),
)
def timeseries(
    case: CaseName,
    profiles: Annotated[
        str | None, Argument(metavar="[PROFILES]", help=f"{PROFILES} By default its own.")
    ] = None,
    **options: Any,
) -> None:
    """Solve every step of a period, and count the hours outside each limit.

    Example: rpd timeseries feeder33 sample-day
    """
    run_command("time_series", case, profiles, **options)
