"""What the commands share: flags, and the way to their study. Importing this must stay cheap."""

import re
from collections.abc import Callable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rpd.core.options import Flag, OutageOptions, spelled
from rpd.economic.options import ModelOptions
from rpd.errors import InputError

_LONGEST_RANGE = 1_000_000  # of buses; a longer one would only fill the memory
_NETWORK = "a network (.m, .mat, .json, .raw, .rawx, .uct; CGMES as a .zip or folder)"

CaseName = Annotated[
    str,
    Argument(
        metavar="CASE",
        help=f"A bundled name (see 'rpd cases'), {_NETWORK} or a set-up (.toml).",
    ),
]
CaseOrSystem = Annotated[
    str,
    Argument(
        metavar="CASE",
        help=f"A bundled name (see 'rpd cases'), {_NETWORK}, a set-up (.toml), "
        "or an economic system's units in CSV or xlsx.",
    ),
]

PROFILES = (
    "A CSV or xlsx table of times with factors or MW; the network's 'own' profiles, from SimBench "
    "or ConstControl; its SimBench 'load-cases'; or 'sample-day', which is synthetic."
)
OUTAGES = {
    "outages": Flag(
        None, "A CSV, xlsx or PSS/E .con list, instead of all N-1.", "FILE", Path, "Outages"
    ),
    "outage": Flag(
        None,
        "An outage: 28-27, 'line 4', 'gen at 13', 28-27+4-12; or each of the 'lines', "
        "'transformers', 'branches', 'generators', 'loads', 'shunts', 'buses', 'dclines' or "
        "'switches'. May be repeated.",
        "TEXT",
        list[str],
        "Outages",
    ),
    **OutageOptions.flags(),
}
DEMAND = Flag(None, "The load; a bundled system has a usual one.", "MW", float)
EITHER_MODEL = ModelOptions.flags() | {
    "ignore": Flag(
        None,
        "Drop q-limits or ratings; or zones, ramps or losses. May be repeated.",
        "KIND",
        list[str],
    ),
    "demand": DEMAND,
}
"""For a command that takes a network or an economic system."""
OUTPUT = {
    "json": Flag(False, "Print JSON alone.", panel="Output"),
    "out": Flag(None, "Save the result, tables and report.", "DIR", Path, "Output"),
    "xlsx": Flag(False, "Also save the tables as an Excel workbook in --out.", panel="Output"),
    "force": Flag(False, "Replace a result in --out.", panel="Output"),
}
_COMMON = OUTPUT | {
    "encoding": Flag(
        None, "Of text files that are not Unicode: cp1251, gbk, shift_jis, ...", "NAME"
    )
}


def with_flags(
    *groups: dict[str, Flag], common: dict[str, Flag] = _COMMON, **own: Flag
) -> Callable[[Any], Any]:
    """Give a command these flags. Their values arrive in its `**options`."""
    flags = {name: flag for group in (own, *groups, common) for name, flag in group.items()}

    def add(command: Any) -> Any:
        @wraps(command)
        def run(**values: Any) -> None:
            for name, flag in flags.items():
                if flag.read is not None and values[name] is not None:
                    values[name] = flag.read(spelled(name), values[name])
            if "outage" in flags:  # --outages and every --outage are the study's `outages`
                file, texts = values["outages"], values.pop("outage") or []
                values["outages"] = [file, *texts] if file else texts or None
            command(**values)

        *declared, _ = signature(command).parameters.values()
        parameters = [*declared, *(_parameter(name, flag) for name, flag in flags.items())]
        vars(run)["__signature__"] = Signature(parameters)  # typer reads the flags from this
        return run

    return add


def run_command(study: str | Callable[[], Any], *arguments: Any, **options: Any) -> None:
    """Run a study, or the public function of that name, with a command's options."""
    from rpd.cli.run import run_study  # it imports numpy

    run_study(study, *arguments, **options)


def _parameter(name: str, flag: Flag) -> Parameter:
    names = [spelled(name)] if flag.default is False else []  # a switch needs no --no-...
    option = Option(*names, help=flag.help, metavar=flag.metavar, rich_help_panel=flag.panel)
    kind = flag.kind or (str if flag.default is None else type(flag.default))
    annotation = Annotated[kind, option]  # type: ignore[valid-type]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation)


def bus_flag(meaning: str) -> Flag:
    text = f"{meaning}, as in 6,14,24-33. May be repeated."
    return Flag(None, text, "BUS,...", list[str], read=_buses)


def _buses(option: str, texts: list[str]) -> list[int]:
    buses: list[int] = []
    for part in re.split(r"[,\s]+", ",".join(texts).strip()):
        found = re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?", part)
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not 0 < len(span) <= _LONGEST_RANGE:
            raise InputError(f"{option}: '{part}' is no bus or range of buses. Write 6,14,24-33.")
        buses += span
    return buses
