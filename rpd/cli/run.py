"""What every command does around its study: progress, output and exit status."""

import dataclasses
import sys
from collections.abc import Callable
from json import dumps
from pathlib import Path
from typing import Any

import typer

import rpd
from rpd.cli.console import quiet_libraries, say, show, showing_progress, write
from rpd.core import interrupts, progress
from rpd.core.result import Result
from rpd.errors import InputError, NoSolutionError, RpdError
from rpd.parallel import checkpoint
from rpd.report.document import answer_document

_FAILED, _NO_SOLUTION, _INTERRUPTED = 1, 3, 130
_RUNS = "runs"
# These options do not change the answer, so they are left out of the recorded command.
_INCIDENTAL_FLAGS = ("--json", "--force", "--resume", "--xlsx")
_INCIDENTAL_OPTIONS = ("--out", "--jobs", "--cluster")


def run_study(
    study: str | Callable[[], Result],
    *arguments: Any,
    json: bool,
    out: Path | None,
    force: bool,
    xlsx: bool = False,
    encoding: str | None = None,
    as_text: Callable[[Any], str] | None = None,
    **options: Any,
) -> None:
    """Check `out`, run the study, show and save its result, and exit with its status.

    `as_text` gives the whole of standard output, for a command with a format of its own.
    """
    replace = _check_out(out, force, options.get("resume", False))
    if xlsx:
        _check_workbook(out, replace)
    if "resume" in options and out is not None:
        options["checkpoint"] = out / _RUNS
    try:
        with rpd.file_encoding(encoding):
            result = _run(study, arguments, options)
        try:
            _show(result, _json_text if json else as_text)
        finally:
            if out is not None:
                _save(result, out, replace, xlsx)
        if result.stop_reason == "interrupt":
            raise KeyboardInterrupt
    except (InputError, NoSolutionError):
        raise
    except RpdError as error:
        say(f"Error: {error}{_how_to_resume(out)}", aside=True)
        raise typer.Exit(_FAILED) from None
    except KeyboardInterrupt:
        say(f"Interrupted.{_how_to_resume(out)}", aside=True)
        raise typer.Exit(_INTERRUPTED) from None
    if not result.solved:
        raise typer.Exit(_NO_SOLUTION)


def _check_out(out: Path | None, force: bool, resume: bool) -> bool:
    """Refuse an `out` that would fail after the work. Say whether its result may be replaced."""
    if out is None:
        if resume:
            raise InputError("--resume needs --out, the folder of the interrupted experiment.")
        return False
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


def _check_workbook(out: Path | None, replace: bool) -> None:
    from rpd.report.store import WORKBOOK_FILE, check_folder

    if out is None:
        raise InputError("--xlsx needs --out, the folder to write the workbook in.")
    check_folder(out, force=replace, names=[WORKBOOK_FILE])


def _run(study: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Result:

    with quiet_libraries(), showing_progress(), interrupts.watching() as watch:
        try:
            function = getattr(rpd, study) if isinstance(study, str) else study
            result = function(*arguments, **options)
        except Exception:
            if watch.count:  # compiled code turns Ctrl-C into errors of its own
                raise KeyboardInterrupt from None
            raise
    if watch.count and result.stop_reason != "interrupt":
        note = "The study was interrupted, and this is its result so far."
        result = dataclasses.replace(
            result,
            notes=(note, *result.notes),
            warnings=(note, *result.warnings),
            stop_reason="interrupt",
        )
    return result


def _json_text(result: Result) -> str:

    return dumps(answer_document(result), allow_nan=False)


def _show(result: Result, as_text: Callable[[Any], str] | None) -> None:

    if as_text is None:
        show(result)
        return
    write(as_text(result), sys.stdout)
    for rank, text in result.labelled_notes():
        say(f"{rank}: {text}", aside=True)


def _save(result: Result, out: Path, replace: bool, xlsx: bool) -> None:
    from rpd.report.store import REPORT_FILE, write_result

    with quiet_libraries(), showing_progress():
        progress.report("Saving")
        remarks = write_result(result, out, force=replace, xlsx=xlsx, command=_command())
    if result.stop_reason != "interrupt":
        checkpoint.remove(out / _RUNS)
    for remark in remarks:
        say(f"Note: {remark}", aside=True)
    say(f"Saved in {out}; open {out / REPORT_FILE}", aside=True)


def _how_to_resume(out: Path | None) -> str:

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
