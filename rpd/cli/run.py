"""What every command does around its study: progress, output and exit status."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from rpd.result import Result


def checkpoint_in(out: Path | None) -> Path | None:
    """Where `--out` keeps finished runs until the result is complete."""
    return None if out is None else out / "runs"


def run_study(
    study: Callable[[], "Result"],
    *,
    as_json: bool,
    out: Path | None,
    force: bool,
    resume: bool = False,
) -> None:
    from rpd.report.terminal import terminal_text

    result = study()
    print(json.dumps(result.to_dict()) if as_json else terminal_text(result))
    if not result.solved:
        raise typer.Exit(3)
