"""Options that mean the same in every command. Importing this must stay cheap."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_SEARCH = "Search"
_WORK = "Parallel work"
_OUTPUT = "Output"

CaseName = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A bundled name (see 'rpd cases'), a network (.m, .mat, .json) or a set-up (.toml).",
    ),
]
Settings = Annotated[
    Path | None,
    Option(help="Apply these settings first: a result.json, or a CSV or xlsx table."),
]
QLimits = Annotated[
    bool, Option("--q-limits", help="Switch generators to fixed Q at a reactive limit.")
]
Ignore = Annotated[
    list[str] | None,
    Option(metavar="q-limits|ratings", help="Drop these limits. May be given twice."),
]
Engine = Annotated[
    str,
    Option(
        metavar="auto|fast|pandapower",
        help="What solves candidates. 'auto' is the fast evaluator where it matches pandapower.",
    ),
]

Seed = Annotated[int, Option(help="Seed of the first run.", rich_help_panel=_SEARCH)]
Runs = Annotated[int, Option(help="Independent runs, on seeds in a row.", rich_help_panel=_SEARCH)]
Population = Annotated[int | None, Option(help="Size of the swarm.", rich_help_panel=_SEARCH)]
Iterations = Annotated[int | None, Option(help="Steps of the swarm.", rich_help_panel=_SEARCH)]
TimeLimit = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Then return the best so far.", rich_help_panel=_SEARCH),
]

Jobs = Annotated[
    int | None, Option(help="Local workers; all cores by default.", rich_help_panel=_WORK)
]
Cluster = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.", rich_help_panel=_WORK),
]
Resume = Annotated[
    bool, Option("--resume", help="Continue the runs saved in --out.", rich_help_panel=_WORK)
]

Json = Annotated[bool, Option("--json", help="Print JSON alone.", rich_help_panel=_OUTPUT)]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save the result, tables and report.", rich_help_panel=_OUTPUT),
]
Force = Annotated[
    bool, Option("--force", help="Replace a result in --out.", rich_help_panel=_OUTPUT)
]
