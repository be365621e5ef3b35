"""`rpd modal`."""

from typing import Annotated

from typer import Option

from rpd.cli import options
from rpd.cli.run import run_study


def command(
    case: options.CaseName,
    settings: options.Settings = None,
    q_limits: options.QLimits = False,
    modes: Annotated[int, Option(help="How many modes, from the one nearest zero.")] = 5,
    negative: Annotated[bool, Option(help="Add negative modes, however far from zero.")] = True,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Find the weakest modes of the reduced Jacobian, and the buses behind them.

    Example: rpd modal ieee30 --modes 3
    """
    import rpd

    run_study(
        lambda: rpd.modal_analysis(
            case, settings=settings, q_limits=q_limits, modes=modes, negative=negative
        ),
        as_json=json,
        out=out,
        force=force,
    )
