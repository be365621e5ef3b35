"""`rpd flow`."""

import rpd
from rpd.cli import options
from rpd.cli.run import run_study


def command(
    case: options.CaseName,
    settings: options.Settings = None,
    q_limits: options.QLimits = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Solve the power flow with pandapower, and list the violated limits.

    Example: rpd flow ieee57 --q-limits
    """
    run_study(
        lambda: rpd.power_flow(case, settings=settings, q_limits=q_limits),
        as_json=json,
        out=out,
        force=force,
    )
