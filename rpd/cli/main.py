"""The `rpd` command."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

import rpd
from rpd.cli.options import Encoding
from rpd.errors import InputError, NoSolutionError

_COMMANDS = (
    "cases", "flow", "dispatch", "verify", "modal", "margin", "contingency", "dg", "econ",
    "schedule", "scenarios", "compare", "report",
)  # fmt: skip

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _with_encoding(command: Any) -> Callable[..., None]:
    """The command with the option --encoding, which holds for every file that it reads."""

    @wraps(command)
    def run(*, encoding: str | None, **options: Any) -> None:
        with rpd.file_encoding(encoding):
            command(**options)

    own = inspect.signature(command)
    extra = inspect.Parameter(
        "encoding", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Encoding
    )
    vars(run)["__signature__"] = own.replace(parameters=[*own.parameters.values(), extra])
    return run


for _name in _COMMANDS:
    _module = import_module(f"rpd.cli.{_name}")
    if hasattr(_module, "app"):
        for _command in _module.app.registered_commands:
            _command.callback = _with_encoding(_command.callback)
        app.add_typer(_module.app, name=_name)
    elif _name in ("cases", "report"):
        app.command(_name)(_module.command)
    else:
        app.command(_name)(_with_encoding(_module.command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"rpd {rpd.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Power-system studies on pandapower, with answers that can be checked.

    Example: rpd dispatch ieee30-orpd --bound
    """


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit status is 0 when done, 2 for bad input, 3 for no solution."""
    try:
        app(arguments, prog_name="rpd")
    except (InputError, NoSolutionError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 3)
