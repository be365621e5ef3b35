"""`rpd dispatch`."""

from typing import Annotated

from typer import Option

import rpd
from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study


def command(
    case: options.CaseName,
    method: Annotated[
        str, Option(help=f"hybrid, nlp, or a population method. {options.POPULATION_METHODS}")
    ] = "hybrid",
    objective: Annotated[str, Option(help="loss, deviation, weighted or stability.")] = "loss",
    weight: Annotated[
        float | None, Option(help="For 'weighted': MW of loss that 1 pu of deviation is worth.")
    ] = None,
    min_eigenvalue: Annotated[
        float | None, Option(help="Keep the critical eigenvalue at least this high.")
    ] = None,
    max_moves: Annotated[
        int | None, Option(metavar="K", help="Change at most K taps and banks.")
    ] = None,
    ignore: options.Ignore = None,
    bound: Annotated[
        bool, Option("--bound", help="Prove a lower bound on the loss, and give the gap.")
    ] = False,
    pareto: Annotated[
        bool, Option("--pareto", help="Trade loss against deviation, or against stability.")
    ] = False,
    secure: Annotated[
        bool, Option("--secure", help="Keep the post-outage limits too, by default under N-1.")
    ] = False,
    outages: options.OutageFile = None,
    outage: options.OutageTexts = None,
    engine: options.Engine = "auto",
    seed: options.Seed = 0,
    runs: options.Runs = 1,
    population: options.Population = None,
    iterations: options.Iterations = None,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Set generator voltages, taps and capacitor banks for least loss, within every limit.

    Example: rpd dispatch ieee30-orpd --bound --out results/ieee30
    """
    run_study(
        lambda: rpd.reactive_dispatch(
            case,
            method=method,
            objective=objective,
            weight=weight,
            min_eigenvalue=min_eigenvalue,
            max_moves=max_moves,
            ignore=ignore,
            bound=bound,
            pareto=pareto,
            secure=secure,
            outages=options.merge_outages(outages, outage),
            engine=engine,
            seed=seed,
            runs=runs,
            population=population,
            iterations=iterations,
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
