"""`rpd scenarios`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import rpd
from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study

_SAMPLING = "Sampling"


def command(
    case: options.CaseName,
    settings: options.Settings = None,
    scenarios: Annotated[
        Path | None,
        Option(metavar="FILE", help="A table of factors, one row a scenario, instead of samples."),
    ] = None,
    samples: Annotated[int, Option(help="Scenarios to draw.", rich_help_panel=_SAMPLING)] = 10_000,
    load_sigma: Annotated[
        float, Option(help="Relative standard deviation of each load.", rich_help_panel=_SAMPLING)
    ] = 0.05,
    dg_sigma: Annotated[
        float, Option(help="The same, of each DG unit.", rich_help_panel=_SAMPLING)
    ] = 0.3,
    correlation: Annotated[
        float, Option(help="Between two loads, and between two units.", rich_help_panel=_SAMPLING)
    ] = 0.5,
    seed: Annotated[int, Option(help="Of the samples.", rich_help_panel=_SAMPLING)] = 0,
    q_limits: options.QLimits = False,
    ignore: options.Ignore = None,
    engine: options.Engine = "auto",
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Find how likely each limit is to be violated when DG and load are uncertain.

    Example: rpd scenarios ieee57-dg --samples 100000 --dg-sigma 0.4
    """
    run_study(
        lambda: rpd.scenario_risk(
            case,
            settings=settings,
            scenarios=scenarios,
            samples=samples,
            load_sigma=load_sigma,
            dg_sigma=dg_sigma,
            correlation=correlation,
            seed=seed,
            q_limits=q_limits,
            ignore=ignore,
            engine=engine,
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
