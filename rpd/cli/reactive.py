"""The commands of reactive dispatch."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from rpd.cli.options import OUTAGES, PROFILES, CaseName, bus_flag, run_command, with_flags
from rpd.core.options import Flag, NetworkOptions, ParallelOptions, ProfileOptions, SearchOptions
from rpd.reactive.dispatch.options import DispatchOptions
from rpd.reactive.scenarios.options import SamplingOptions
from rpd.reactive.support.options import SupportOptions

_START = NetworkOptions.flags("settings", "ignore", "slack", "fix", "gang_taps", "exchange")


@with_flags(
    _START,
    ProfileOptions.flags(),
    SearchOptions.flags("time_limit"),
    ParallelOptions.flags(),
    max_operations=Flag(10, "The most steps that each tap and bank may move in a day.", "N"),
    operation_cost=Flag(0.0, "The energy that one operation must save.", "MWH"),
)
def schedule(
    case: CaseName,
    profiles: Annotated[str, Argument(metavar="[PROFILES]", help=PROFILES)] = "own",
    **options: Any,
) -> None:
    """Schedule every control over a day, for least energy loss under caps on switching.

    Example: rpd schedule ieee57-dg sample-day --max-operations 6
    """
    run_command("reactive_schedule", case, profiles, **options)


@with_flags(
    DispatchOptions.flags(),
    OUTAGES,
    _START | NetworkOptions.flags("engine"),
    SearchOptions.flags(),
    ParallelOptions.flags(),
)
def dispatch(case: CaseName, **options: Any) -> None:
    """Set generator voltages, taps and capacitor banks for least loss, within every limit.

    Example: rpd dispatch ieee30-orpd --bound --out results/ieee30
    """
    run_command("reactive_dispatch", case, **options)


@with_flags(
    NetworkOptions.flags("settings", "q_limits", "regulate", "slack", "ignore", "engine"),
    SamplingOptions.flags(),
    ParallelOptions.flags(),
    scenarios=Flag(
        None, "A table of factors, one row a scenario, instead of samples.", "FILE", Path
    ),
)
def scenarios(case: CaseName, **options: Any) -> None:
    """Find how likely each limit is to be violated when DG and load are uncertain.

    Example: rpd scenarios ieee57-dg --samples 100000 --dg-sigma 0.4
    """
    run_command("scenario_risk", case, **options)


@with_flags(
    SupportOptions.flags(),
    OUTAGES,
    _START,
    SearchOptions.flags("time_limit"),
    ParallelOptions.flags("jobs"),
    candidates=bus_flag("Build only at these buses"),
)
def support(case: CaseName, **options: Any) -> None:
    """Find where to add the least Mvar, when settings alone cannot keep the limits.

    Example: rpd support ieee30 --outage 28-27 --q-limits --step-mvar 1
    """
    run_command("reactive_support", case, **options)
