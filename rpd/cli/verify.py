"""`rpd verify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rpd
from rpd.cli import options
from rpd.cli.run import run_study


def command(
    case: options.CaseOrSystem,
    settings: Annotated[
        Path | None,
        Argument(metavar="SETTINGS", help="A result.json, or a table of settings or outputs."),
    ] = None,
    claim: Annotated[
        float | None, Option(help="A loss in MW, or a cost, to hold against the lower bound.")
    ] = None,
    ignore: options.IgnoreAny = None,
    demand: options.Demand = None,
    zones: options.Zones = None,
    ramps: options.Ramps = None,
    losses: options.Losses = None,
    valve_origin: options.ValveOrigin = None,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Check anyone's settings or dispatch, or a claimed loss or cost.

    Example: rpd verify ieee30-orpd --claim 4.4002
    """
    run_study(
        lambda: rpd.verify(
            case,
            settings,
            claim=claim,
            ignore=ignore,
            demand=demand,
            zones=zones,
            ramps=ramps,
            losses=losses,
            valve_origin=valve_origin,
        ),
        as_json=json,
        out=out,
        force=force,
    )
