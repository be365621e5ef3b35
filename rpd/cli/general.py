"""The commands that serve both networks and economic systems."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rpd.cli.options import EITHER_MODEL, OUTAGES, OUTPUT, CaseOrSystem, run_command, with_flags
from rpd.core.options import (
    POPULATION_METHODS,
    Flag,
    NetworkOptions,
    ParallelOptions,
    SearchOptions,
)
from rpd.errors import InputError
from rpd.reactive.dispatch.options import DispatchOptions

if TYPE_CHECKING:
    from rpd.general.comparison import MethodComparison

_SEARCH = SearchOptions.flags("seed", "runs", "population")
_FORMATS = {
    "csv": Flag(False, "Print the table alone, as CSV.", panel="Output"),
    "latex": Flag(False, "Print the table alone, as LaTeX.", panel="Output"),
}


@with_flags(
    EITHER_MODEL,
    _SEARCH | {"runs": replace(_SEARCH["runs"], default=10)},
    ParallelOptions.flags(),
    _FORMATS,
    method=Flag(
        None,
        "qpso-mu (economic only), another population method, or your own class, also as "
        "'my.py:GWO(size=10)'; hybrid, nlp or exact for reference. May be repeated. "
        f"By default, all the population methods. {POPULATION_METHODS}",
        "NAME|FILE.py:CLASS",
        list[str],
    ),
    evaluations=Flag(12_000, "Candidates that each run may score."),
    bound=Flag(True, "Prove a lower bound, and give the gaps."),
)
def compare(case: CaseOrSystem, **options: Any) -> None:
    """Compare optimisers, ours or yours, at equal budgets and with a rank test.

    Example: rpd compare ieee30-orpd --method pso --method dqpso --method hybrid
    """
    csv, latex = options.pop("csv"), options.pop("latex")
    if csv + latex + options["json"] > 1:
        raise InputError("--csv, --latex and --json each take the whole output. Give one of them.")
    methods = [name for text in options.pop("method") or () for name in _names(text)]
    table = partial(_table, latex=latex) if csv or latex else None
    run_command("compare_methods", case, methods=methods or None, as_text=table, **options)


def _names(text: str) -> list[str]:
    """Names may be joined by commas; a file's name may hold one."""
    return [text] if ".py" in text else [name.strip() for name in text.split(",")]


def _table(result: "MethodComparison", latex: bool) -> str:
    from rpd.report.store import csv_text

    text = result.to_latex() if latex else csv_text(result.methods)
    return "\n".join(text.splitlines())


@with_flags(
    EITHER_MODEL,
    NetworkOptions.flags("slack"),
    OUTAGES,
    DispatchOptions.flags("q_limits"),
    ParallelOptions.flags("jobs"),
    secure=Flag(False, "Check the post-outage limits too, by default under N-1."),
    units=Flag(None, "The table of units that a dispatch of active power was given.", "FILE", Path),
    claim=Flag(None, "A loss in MW, or a cost, to hold against the lower bound.", kind=float),
)
def verify(
    case: CaseOrSystem,
    settings: Annotated[
        Path | None,
        Argument(metavar="SETTINGS", help="A result.json, or a table of settings or outputs."),
    ] = None,
    **options: Any,
) -> None:
    """Check anyone's settings or dispatch, or a claimed loss or cost.

    Example: rpd verify ieee30-orpd --claim 4.4002
    """
    run_command("verify", case, settings, **options)


@with_flags(common=OUTPUT)
def cases(**options: Any) -> None:
    """List the bundled networks, set-ups and economic systems.

    Example: rpd cases
    """
    from rpd.general.listing import list_cases

    run_command(list_cases, **options)


def report(
    result: Annotated[Path, Argument(help="A result.json, or the folder that holds one.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write here, and not beside the result.")
    ] = None,
    xlsx: Annotated[bool, Option("--xlsx", help="Also write the Excel workbook.")] = False,
    force: Annotated[bool, Option("--force", help="Replace such files there.")] = False,
) -> None:
    """Rebuild report.html from a saved result, without running the study again.

    Example: rpd report results/result.json
    """
    from rpd.cli.console import quiet_libraries, say
    from rpd.report.store import WORKBOOK_FILE, rebuild_report

    with quiet_libraries():
        path = rebuild_report(result, out, force=force, xlsx=xlsx)
    say(f"Wrote {path}" + (f" and {path.with_name(WORKBOOK_FILE)}" if xlsx else ""))
