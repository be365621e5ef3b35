"""`rpd verify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import rpd
from rpd.cli import econ, options
from rpd.cli.run import run_study


def command(
    case: Annotated[str, Argument(metavar="CASE", help="A case, or an economic system.")],
    settings: Annotated[
        Path | None,
        Argument(metavar="SETTINGS", help="A result.json, or a table of settings or outputs."),
    ] = None,
    claim: Annotated[
        float | None, Option(help="A loss in MW, or a cost, to hold against the lower bound.")
    ] = None,
    ignore: Annotated[
        list[str] | None,
        Option(help="Drop q-limits or ratings; or zones, ramps or losses. May be repeated."),
    ] = None,
    demand: econ.Demand = None,
    zones: econ.Zones = None,
    ramps: econ.Ramps = None,
    losses: econ.Losses = None,
    valve_origin: econ.ValveOrigin = None,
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
