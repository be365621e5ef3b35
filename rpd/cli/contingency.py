"""`rpd contingency`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study
from rpd.errors import InputError

if TYPE_CHECKING:
    from rpd.core.result import Result


def command(
    case: options.CaseName,
    settings: options.Settings = None,
    against: Annotated[
        Path | None,
        Option(metavar="FILE", help="Compare with these settings, under the same outages."),
    ] = None,
    outages: options.OutageFile = None,
    outage: options.OutageTexts = None,
    q_limits: options.QLimits = False,
    order: Annotated[
        str, Option(metavar="KEY", help="Rank by severity, eigenvalue, voltage or loading.")
    ] = "severity",
    confirm: Annotated[
        int, Option(metavar="N", help="Solve the worst N of each group again by pandapower.")
    ] = 3,
    margins: Annotated[
        int, Option(metavar="N", help="Give the worst N of each group their largest load factor.")
    ] = 0,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Solve the network after every single outage, or listed ones, and rank them.

    Example: rpd contingency ieee30 --order eigenvalue --margins 2
    """
    import rpd

    if against is not None and margins:
        raise InputError("--margins does not go with --against. Run each dispatch by itself.")
    shared = {
        "settings": settings,
        "outages": options.merge_outages(outages, outage),
        "q_limits": q_limits,
        "order": order,
        "confirm": confirm,
        "jobs": jobs,
        "cluster": cluster,
        "checkpoint": checkpoint_in(out),
        "resume": resume,
    }

    def study() -> "Result":
        if against is None:
            return rpd.screen_contingencies(case, margins=margins, **shared)
        return rpd.compare_dispatches(case, against=against, **shared)

    run_study(study, as_json=json, out=out, force=force, resume=resume)
