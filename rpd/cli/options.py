"""Options that mean the same in every command. Importing this must stay cheap."""

import re
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rpd.core.options import POPULATION_METHODS as POPULATION_METHODS
from rpd.core.options import Flag
from rpd.errors import InputError

_LONGEST_RANGE = 1_000_000
_MODEL = "Economic model"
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
CaseOrSystem = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A bundled name (see 'rpd cases'), a network (.m, .mat, .json), a set-up (.toml), "
        "or an economic system's units in CSV or xlsx.",
    ),
]
Settings = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Apply these settings first: a result.json, or a CSV or xlsx table."
    ),
]
QLimits = Annotated[
    bool, Option("--q-limits", help="Switch generators to fixed Q at a reactive limit.")
]
Ignore = Annotated[
    list[str] | None,
    Option(metavar="q-limits|ratings", help="Drop these limits. May be repeated."),
]
IgnoreAny = Annotated[
    list[str] | None,
    Option(
        metavar="KIND",
        help="Drop q-limits or ratings; or zones, ramps or losses. May be repeated.",
    ),
]
Engine = Annotated[
    str,
    Option(
        metavar="auto|fast|pandapower",
        help="What solves candidates. 'auto' is the fast evaluator where it matches pandapower.",
    ),
]

OutageFile = Annotated[
    Path | None,
    Option("--outages", metavar="FILE", help="A CSV or xlsx list of outages, instead of all N-1."),
]
OutageTexts = Annotated[
    list[str] | None,
    Option(
        "--outage",
        metavar="TEXT",
        help="An outage: 28-27, 'line 4', 'gen at 13', 28-27+4-12; or each of the 'lines', "
        "'transformers', 'branches' or 'generators'. May be repeated.",
    ),
]

Demand = Annotated[
    float | None, Option(metavar="MW", help="The load; a bundled system has a usual one.")
]
Zones = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Prohibited zones: unit, zone_low_mw, zone_high_mw.",
        rich_help_panel=_MODEL,
    ),
]
Ramps = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Ramp limits: unit, p0_mw, ramp_up_mw, ramp_down_mw.",
        rich_help_panel=_MODEL,
    ),
]
Losses = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Loss coefficients: unit, b1, b2, ..., b0, b00_mw.",
        rich_help_panel=_MODEL,
    ),
]
ValveOrigin = Annotated[
    str | None,
    Option(
        metavar="segment|unit",
        help="Whose minimum output a valve term starts from; the segment's by default.",
        rich_help_panel=_MODEL,
    ),
]
IgnoreParts = Annotated[
    list[str] | None,
    Option(
        metavar="zones|ramps|losses",
        help="Drop these parts. May be repeated.",
        rich_help_panel=_MODEL,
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

Encoding = Annotated[
    str | None,
    Option(metavar="NAME", help="Of text files that are not Unicode: cp1251, gbk, shift_jis, ..."),
]

Json = Annotated[bool, Option("--json", help="Print JSON alone.", rich_help_panel=_OUTPUT)]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save the result, tables and report.", rich_help_panel=_OUTPUT),
]
Force = Annotated[
    bool, Option("--force", help="Replace a result in --out.", rich_help_panel=_OUTPUT)
]


OUTPUT = {
    "json": Flag(False, "Print JSON alone.", panel="Output"),
    "out": Flag(None, "Save the result, tables and report.", "DIR", Path, "Output"),
    "force": Flag(False, "Replace a result in --out.", panel="Output"),
}


def with_flags(*groups: dict[str, Flag], **own: Flag) -> Callable[[Any], Any]:
    """Give a command these flags and those of the output. Their values arrive in its `**options`.

    A flag that needs translating before the study can take it is a parameter of the command.
    """
    flags = {name: flag for group in (own, *groups, OUTPUT) for name, flag in group.items()}

    def add(command: Any) -> Any:
        *declared, _ = signature(command).parameters.values()
        parameters = [_parameter(name, flag) for name, flag in flags.items()]
        parameters += [one.replace(kind=Parameter.KEYWORD_ONLY) for one in declared]
        command.__signature__ = Signature(parameters)
        return command

    return add


def _parameter(name: str, flag: Flag) -> Parameter:
    names = [f"--{name.replace('_', '-')}"] if flag.default is False else []  # without a --no-...
    option = Option(*names, help=flag.help, metavar=flag.metavar, rich_help_panel=flag.panel)
    annotation = Annotated[flag.kind or type(flag.default), option]  # type: ignore[valid-type]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation)


def merge_outages(file: Path | None, texts: list[str] | None) -> list[Path | str] | None:
    """The `outages` argument of a study; None where neither option was given."""
    merged: list[Path | str] = [] if file is None else [file]
    return [*merged, *(texts or ())] or None


def bus_option(meaning: str) -> object:
    """An option whose values `parse_buses` reads."""
    return Option(metavar="BUS,...", help=f"{meaning}, as in 6,14,24-33. May be repeated.")


def parse_buses(option: str, texts: list[str] | None) -> list[int] | None:
    """The buses of every use of an option; None where it was not given."""
    if not texts:
        return None
    buses: list[int] = []
    for part in re.split(r"[,\s]+", ",".join(texts).strip()):
        found = re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?", part)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= _LONGEST_RANGE:
            raise InputError(f"{option}: '{part}' is no bus or range of buses. Write 6,14,24-33.")
        buses += span
    return buses
