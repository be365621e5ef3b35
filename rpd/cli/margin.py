"""`rpd margin`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from rpd.cli import options
from rpd.cli.run import run_study


def command(
    case: options.CaseName,
    settings: options.Settings = None,
    q_limits: options.QLimits = False,
    grow_at: Annotated[
        list[str] | None, options.bus_option("Raise the load only at these buses")
    ] = None,
    direction: Annotated[
        Path | None,
        Option(metavar="FILE", help="The growth for each unit of load factor: bus, p_mw, q_mvar."),
    ] = None,
    pickup: Annotated[
        str, Option(metavar="generators|slack", help="Who supplies the added load.")
    ] = "generators",
    qv: Annotated[
        list[str] | None, options.bus_option("Add Q-V curves and margins at these buses")
    ] = None,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Raise the load until the voltage collapses, by continuation power flow.

    Example: rpd margin ieee30 --q-limits --qv 30
    """
    import rpd

    run_study(
        lambda: rpd.loading_margin(
            case,
            settings=settings,
            q_limits=q_limits,
            grow_at=options.parse_buses("--grow-at", grow_at),
            direction=direction,
            pickup=pickup,
            qv=options.parse_buses("--qv", qv),
        ),
        as_json=json,
        out=out,
        force=force,
    )
