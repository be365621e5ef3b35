"""What every command does around its study: progress, output and exit status."""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import rpd
from rpd.core import interrupts, progress
from rpd.errors import InputError, NoSolutionError, RpdError

if TYPE_CHECKING:
    from rpd.core.result import Result

_FAILED, _NO_SOLUTION, _INTERRUPTED = 1, 3, 130
_RUNS = "runs"
# These options do not change the answer, so they are left out of the recorded command.
_INCIDENTAL_FLAGS = ("--json", "--force", "--resume")
_INCIDENTAL_OPTIONS = ("--out", "--jobs", "--cluster")


def checkpoint_in(out: Path | None) -> Path | None:
    """Where `--out` keeps finished runs until the result is complete."""
    return None if out is None else out / _RUNS


def run_command(
    study: str,
    *arguments: Any,
    json: bool,
    out: Path | None,
    force: bool,
    as_text: Callable[[Any], str] | None = None,
    **options: Any,
) -> None:
    """Run the public function of that name with a command's options."""
    if "resume" in options:
        options["checkpoint"] = checkpoint_in(out)
    run_study(
        lambda: getattr(rpd, study)(*arguments, **options),
        as_json=json,
        out=out,
        force=force,
        resume=options.get("resume", False),
        as_text=as_text,
    )


def run_study(
    study: Callable[[], "Result"],
    *,
    as_json: bool,
    out: Path | None,
    force: bool,
    resume: bool = False,
    as_text: Callable[[Any], str] | None = None,
) -> None:
    """Check `out`, run the study, show and save its result, and exit with its status.

    `as_text` gives the whole of standard output, for a command with a format of its own.
    """
    from rpd.cli.console import say

    replace = _check_out(out, force, resume)
    try:
        result = _run(study)
        interrupted = result.stop_reason == "interrupt"
        try:
            _show(result, _json_text if as_json else as_text)
        finally:
            if out is not None:
                _save(result, out, replace, complete=not interrupted)
    except (InputError, NoSolutionError):
        raise
    except RpdError as error:
        say(f"Error: {error}{_how_to_resume(out)}", aside=True)
        raise typer.Exit(_FAILED) from None
    except KeyboardInterrupt:
        say(f"Interrupted.{_how_to_resume(out)}", aside=True)
        raise typer.Exit(_INTERRUPTED) from None
    if interrupted:
        say(f"Interrupted.{_how_to_resume(out)}", aside=True)
        raise typer.Exit(_INTERRUPTED)
    if not result.solved:
        raise typer.Exit(_NO_SOLUTION)


def _check_out(out: Path | None, force: bool, resume: bool) -> bool:
    """Refuse an `out` that would fail after the work. Say whether its result may be replaced."""
    if out is None:
        if resume:
            raise InputError("--resume needs --out, the folder of the interrupted experiment.")
        return False
    from rpd.parallel import checkpoint
    from rpd.report.store import RESULT_FILE, check_folder

    check_folder(out, force=True)
    if resume and checkpoint.is_started(out / _RUNS):
        return True
    if not force and checkpoint.has_items(out / _RUNS):
        raise InputError(
            f"{out} holds the saved runs of an unfinished experiment. "
            "Continue it with --resume, or start again with --force."
        )
    if not force and resume and (out / RESULT_FILE).exists():
        raise InputError(
            f"{out} holds a finished result, so there is nothing to resume. "
            "Choose another folder, or replace it with --force."
        )
    check_folder(out, force=force)
    return force


def _run(study: Callable[[], "Result"]) -> "Result":
    from rpd.cli.console import quiet_libraries, showing_progress

    with quiet_libraries(), showing_progress(), interrupts.watching() as watch:
        try:
            result = study()
        except Exception:
            if watch.count:  # compiled code turns Ctrl-C into errors of its own
                raise KeyboardInterrupt from None
            raise
    if watch.count and result.stop_reason != "interrupt":
        note = "The study was interrupted, and this is its result so far."
        result = dataclasses.replace(result, notes=(*result.notes, note), stop_reason="interrupt")
    return result


def _json_text(result: "Result") -> str:
    from rpd.report.document import answer_document

    return json.dumps(answer_document(result), allow_nan=False)


def _show(result: "Result", as_text: Callable[[Any], str] | None) -> None:
    from rpd.cli.console import say, show, write

    if as_text is None:
        show(result)
        return
    write(as_text(result), sys.stdout)
    for note in result.notes:
        say(f"Note: {note}", aside=True)


def _save(result: "Result", out: Path, replace: bool, complete: bool) -> None:
    from rpd.cli.console import quiet_libraries, say, showing_progress
    from rpd.parallel import checkpoint
    from rpd.report.store import REPORT_FILE, write_result

    with quiet_libraries(), showing_progress():
        progress.report("Saving")
        remarks = write_result(result, out, force=replace, command=_command())
    if complete:
        checkpoint.remove(out / _RUNS)
    for remark in remarks:
        say(f"Note: {remark}", aside=True)
    say(f"Saved in {out}; open {out / REPORT_FILE}", aside=True)


def _how_to_resume(out: Path | None) -> str:
    from rpd.parallel import checkpoint

    if out is None or not checkpoint.has_items(out / _RUNS):
        return ""
    return " The finished runs are saved: repeat the command with --resume to continue."


def _command() -> list[str]:
    """The words that repeat this run; none when another program called us."""
    program = Path(sys.argv[0])
    if program.stem != "rpd" and program.parts[-2:] != ("rpd", "__main__.py"):
        return []
    kept, words = ["rpd"], iter(sys.argv[1:])
    for word in words:
        if word in _INCIDENTAL_OPTIONS:
            next(words, None)
        elif word.partition("=")[0] not in (*_INCIDENTAL_FLAGS, *_INCIDENTAL_OPTIONS):
            kept.append(word)
    return kept
