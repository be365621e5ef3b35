"""`rpd schedule`."""

from typing import Annotated

from typer import Argument, Option

import rpd
from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study


def command(
    case: options.CaseName,
    profiles: Annotated[
        str,
        Argument(
            metavar="PROFILES",
            help="A CSV or xlsx table of time and factors, or 'sample-day', which is synthetic.",
        ),
    ],
    max_operations: Annotated[
        int, Option(metavar="N", help="The most steps that each tap and bank may move in a day.")
    ] = 10,
    operation_cost: Annotated[
        float, Option(metavar="MWH", help="The energy that one operation must save.")
    ] = 0.0,
    ignore: options.Ignore = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Schedule every control over a day, for least energy loss under caps on switching.

    Example: rpd schedule ieee57-dg sample-day --max-operations 6
    """
    run_study(
        lambda: rpd.reactive_schedule(
            case,
            profiles,
            max_operations=max_operations,
            operation_cost=operation_cost,
            ignore=ignore,
            time_limit=time_limit,
            jobs=jobs,
            cluster=cluster,
            checkpoint=checkpoint_in(out),
            resume=resume,
        ),
        as_json=json,
        out=out,
        force=force,
        resume=resume,
    )
