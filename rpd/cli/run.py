"""What every command does around its study: progress, output and exit status."""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from json import dumps
from pathlib import Path
from typing import Any

import typer

import rpd
from rpd.cli.console import quiet_libraries, say, show, showing_progress, write
from rpd.core import interrupts, progress
from rpd.core.reading import listening
from rpd.core.result import Result
from rpd.errors import InputError, NoSolutionError, RpdError
from rpd.parallel import checkpoint
from rpd.report import store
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
    resume = options.get("resume", False)
    if out is None and resume:
        raise InputError("--resume needs --out, the folder of the interrupted experiment.")
    if out is None and xlsx:
        raise InputError("--xlsx needs --out, the folder to write the workbook in.")
    if "resume" in options and out is not None:
        options["checkpoint"] = out / _RUNS
    try:
        with nullcontext() if out is None else store.holding(out):
            sparing: AbstractContextManager[None] = nullcontext()
            if out is not None:
                resume = _check_runs(out, force, resume)
                sparing = _check_files(out, study, force=force, resume=resume, xlsx=xlsx)
            with rpd.file_encoding(encoding), sparing, _no_trace_of_bad_input(out):
                result = _run(study, arguments, options)
            try:
                _show(result, _json_text if json else as_text)
            finally:
                if out is not None:
                    _save(result, out, force=force, resume=resume, xlsx=xlsx)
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


def _check_runs(out: Path, force: bool, resume: bool) -> bool:
    """Refuse to lose saved runs, or to resume what is finished. Say if runs are resumed."""
    if resume and checkpoint.is_started(out / _RUNS):
        return True
    if not force and checkpoint.has_items(out / _RUNS):
        raise InputError(
            f"{out} holds the saved runs of an unfinished experiment. "
            "Continue it with --resume, or start again with --force."
        )
    if not force and resume and (out / store.RESULT_FILE).exists():
        raise InputError(
            f"{out} holds a finished result, so there is nothing to resume. "
            "Choose another folder, or replace it with --force."
        )
    return False


def _check_files(
    out: Path, study: Any, *, force: bool, resume: bool, xlsx: bool
) -> AbstractContextManager[None]:
    """Refuse before the work what saving would refuse after it. Inputs count as they are read."""
    with quiet_libraries():
        names = store.expected_files(_function(study)) + ([store.WORKBOOK_FILE] if xlsx else [])
    store.check_folder(out, [*names, *store.NETWORK_FILES], force=force, resume=resume)
    return listening(lambda file: store.spare_input(out, names, file.path))


@contextmanager
def _no_trace_of_bad_input(out: Path | None) -> Iterator[None]:
    """A checkpoint that was begun for it would pass for an experiment that can be resumed."""
    was_started = out is not None and checkpoint.is_started(out / _RUNS)
    try:
        yield
    except InputError:
        if out is not None and not was_started and not checkpoint.has_items(out / _RUNS):
            checkpoint.remove(out / _RUNS)
        raise


def _function(study: Any) -> Callable[..., Result]:
    return getattr(rpd, study) if isinstance(study, str) else study


def _run(study: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Result:
    with quiet_libraries(), showing_progress(), interrupts.watching() as watch:
        try:
            result = _function(study)(*arguments, **options)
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


def _save(result: Result, out: Path, *, force: bool, resume: bool, xlsx: bool) -> None:
    with quiet_libraries(), showing_progress():
        progress.report("Saving")
        remarks = store.write_result(
            result, out, force=force, resume=resume, xlsx=xlsx, command=_command()
        )
    if result.stop_reason != "interrupt":
        checkpoint.remove(out / _RUNS)
    for remark in remarks:
        say(f"Note: {remark}", aside=True)
    say(f"Saved in {out}; open {out / store.REPORT_FILE}", aside=True)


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
