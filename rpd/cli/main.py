"""The `rpd` command."""

import sys
from typing import Annotated

import typer

import rpd
from rpd.cli import analysis, dg, econ, general, reactive
from rpd.cli.help import PlainCommand, PlainGroup
from rpd.errors import InputError, NoSolutionError

app = typer.Typer(
    cls=PlainGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)
for _command in (
    general.cases, analysis.flow, reactive.dispatch, reactive.support, general.verify,
    analysis.modal, analysis.margin, analysis.contingency, econ.econ, reactive.schedule,
    analysis.timeseries, reactive.scenarios, general.compare, general.report,
):  # fmt: skip
    app.command(cls=PlainCommand)(_command)
app.add_typer(dg.app, name="dg")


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
