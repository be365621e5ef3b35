"""Carries what a reader had to assume to the notes of the study that asked for the file."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")

_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Add a note to the answer of the running study."""
    if (notes := _collected.get()) is not None:
        notes.append(text)


def with_reading_notes(study: Callable[_Arguments, _Answer]) -> Callable[_Arguments, _Answer]:
    """Make a function that returns a Result or a Case put its readers' notes first in `notes`."""

    @wraps(study)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Answer:
        notes: list[str] = []
        token = _collected.set(notes)
        try:
            answer: Any = study(*arguments, **options)
        finally:
            _collected.reset(token)
        for text in notes:
            note(text)  # for a study that called this one
        if not notes:
            return answer
        return replace(answer, notes=tuple(dict.fromkeys([*notes, *answer.notes])))

    return run
