"""`rpd compare`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

import rpd
from rpd.cli import options
from rpd.cli.run import checkpoint_in, run_study
from rpd.errors import InputError

if TYPE_CHECKING:
    from rpd.general.comparison import MethodComparison


def command(
    case: options.CaseOrSystem,
    method: Annotated[
        list[str] | None,
        Option(
            metavar="NAME|FILE.py:CLASS",
            help="qpso-mu (economic only), another population method, or your own class; hybrid, "
            "nlp or exact for reference. May be repeated. By default, all the population methods. "
            f"{options.POPULATION_METHODS}",
        ),
    ] = None,
    evaluations: Annotated[int, Option(help="Candidates that each run may score.")] = 12_000,
    bound: Annotated[bool, Option(help="Prove a lower bound, and give the gaps.")] = True,
    ignore: options.IgnoreAny = None,
    demand: options.Demand = None,
    zones: options.Zones = None,
    ramps: options.Ramps = None,
    losses: options.Losses = None,
    valve_origin: options.ValveOrigin = None,
    seed: options.Seed = 0,
    runs: options.Runs = 10,
    population: options.Population = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    resume: options.Resume = False,
    csv: Annotated[
        bool, Option("--csv", help="Print the table alone, as CSV.", rich_help_panel="Output")
    ] = False,
    latex: Annotated[
        bool, Option("--latex", help="Print the table alone, as LaTeX.", rich_help_panel="Output")
    ] = False,
    json: options.Json = False,
    out: options.Out = None,
    force: options.Force = False,
) -> None:
    """Compare optimisers, ours or yours, at equal budgets and with a rank test.

    Example: rpd compare ieee30-orpd --method pso --method dqpso --method hybrid
    """
    if csv + latex + json > 1:
        raise InputError("--csv, --latex and --json each take the whole output. Give one of them.")

    def study() -> "MethodComparison":
        return rpd.compare_methods(
            case,
            methods=[name for text in method for name in _names(text)] if method else None,
            evaluations=evaluations,
            runs=runs,
            seed=seed,
            population=population,
            bound=bound,
            ignore=ignore,
            demand=demand,
            zones=zones,
            ramps=ramps,
            losses=losses,
            valve_origin=valve_origin,
            jobs=jobs,
            cluster=cluster,
            checkpoint=checkpoint_in(out),
            resume=resume,
        )

    table = partial(_table, latex=latex) if csv or latex else None
    run_study(study, as_json=json, out=out, force=force, resume=resume, as_text=table)


def _names(text: str) -> list[str]:
    """Names may be joined by commas; a file's name may hold one."""
    return [text] if ".py" in text else [name.strip() for name in text.split(",")]


def _table(result: "MethodComparison", latex: bool) -> str:
    from rpd.report.store import csv_text

    text = result.to_latex() if latex else csv_text(result.methods)
    return "\n".join(text.splitlines())
