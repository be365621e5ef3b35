"""`rpd cases`."""

from rpd.cli import options
from rpd.cli.run import run_study


def command(
    json: options.Json = False, out: options.Out = None, force: options.Force = False
) -> None:
    """List the bundled networks, set-ups and economic systems.

    Example: rpd cases
    """
    from rpd.general.listing import list_cases

    run_study(list_cases, as_json=json, out=out, force=force)
