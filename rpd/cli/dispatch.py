"""`rpd dispatch`."""

from typing import Any

from rpd.cli.options import CaseName, OutageFile, OutageTexts, merge_outages, with_flags
from rpd.cli.run import run_command
from rpd.core.options import NetworkOptions, ParallelOptions, SearchOptions
from rpd.reactive.dispatch.options import DispatchOptions


@with_flags(
    DispatchOptions.flags(),
    NetworkOptions.flags("ignore", "engine"),
    SearchOptions.flags(),
    ParallelOptions.flags(),
)
def command(
    case: CaseName, outages: OutageFile = None, outage: OutageTexts = None, **options: Any
) -> None:
    """Set generator voltages, taps and capacitor banks for least loss, within every limit.

    Example: rpd dispatch ieee30-orpd --bound --out results/ieee30
    """
    run_command("reactive_dispatch", case, outages=merge_outages(outages, outage), **options)
