"""`rpd report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def command(
    result: Annotated[Path, Argument(help="A result.json, or the folder that holds one.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write here, and not beside the result.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace any report.html there.")] = False,
) -> None:
    """Rebuild report.html from a saved result, without running the study again.

    Example: rpd report results/result.json
    """
    from rpd.cli.console import quiet_libraries, say
    from rpd.report.store import rebuild_report

    with quiet_libraries():
        path = rebuild_report(result, out, force=force)
    say(f"Wrote {path}")
