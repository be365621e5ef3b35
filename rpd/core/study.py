"""What every study does around its own steps: it records its arguments and its readers' notes."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from inspect import signature
from numbers import Real
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from rpd.core.host import guarded, set_to
from rpd.core.labels import has_ids, labelled
from rpd.core.notes import Info, ranked
from rpd.core.operating_point import OperatingPoint
from rpd.core.options import Options, ParallelOptions
from rpd.core.reading import FileRead, announce, listening
from rpd.core.result import Result, source_name, tables_of

P = ParamSpec("P")
T = TypeVar("T")
Group = TypeVar("Group", bound=Options)

LoadAt = Callable[[Collection[int]], float]
"""Gives the MW of load at some buses."""


@dataclass
class StudyRecord:
    """One running study: how it was called, and what its readers and evaluator have told it."""

    name: str = ""
    """That of its function. It is empty outside a study."""
    arguments: dict[str, Any] = field(default_factory=dict)
    """Those that it was given, other than at their defaults."""
    defaulted: frozenset[str] = frozenset()
    """The names of all the others."""
    files: dict[FileRead, None] = field(default_factory=dict)
    """The user's files that it has read so far, in order."""
    cleanup: ExitStack = field(default_factory=ExitStack)
    """It is closed when the study ends."""
    notes: list[str] = field(default_factory=list)
    informing: set[str] = field(default_factory=set)
    """The notes that only inform in the results of the studies that it called."""
    net: Any = None
    """The first net that a study which it called gave back."""
    point: tuple[Any, OperatingPoint] | None = None
    dark_buses: tuple[int, ...] | None = None
    load_at: LoadAt | None = None


_running: ContextVar[StudyRecord | None] = ContextVar("study", default=None)


def running_study() -> StudyRecord:
    """Outside a study, whatever is recorded is dropped."""
    return _running.get() or StudyRecord()


def note(text: str) -> None:
    """Tell the running study what a reader had to assume."""
    running_study().notes.append(text)


def state_point(net: Any, point: OperatingPoint) -> None:
    """Tell the running study the operating point of a net. It keeps that of its first net."""
    record = running_study()
    if record.point is None or record.point[0] is net:
        record.point = (net, point)


def state_supply(dark_buses: Collection[int], load_at: LoadAt) -> None:
    """Tell the running study which buses no slack supplies.

    It keeps those of the first case that it compiles: later ones may have outages.
    """
    record = running_study()
    if record.dark_buses is None:
        record.dark_buses = tuple(map(int, dark_buses))
        record.load_at = record.load_at or load_at


def state_varying_load(peak_at: LoadAt) -> None:
    """Tell the running study that its load follows profiles or scenarios, with these peaks."""
    running_study().load_at = peak_at


def study(function: Callable[P, T]) -> Callable[P, T]:
    """Guard a public function, and add its readers' notes and files to its Result or Case.

    A result's notes are ranked. Its tables get the names and ids of its network, or of the first
    case that it loaded. Unless it has an operating point, it gets the one that this case was
    loaded with. Either is completed by the load that has no supply.
    """

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        # An iterator can be read only once, but a checkpoint must know what it holds.
        options.update({k: list(v) for k, v in options.items() if isinstance(v, Iterator)})
        record = _begin(function, arguments, options)
        with set_to(_running, record), record.cleanup, listening(record.files.setdefault):
            answer: Any = function(*arguments, **options)
            for file in answer.files_read:  # of a case that was loaded earlier
                announce(file)
        answer = replace(answer, files_read=tuple(record.files))
        if (own := getattr(answer, "net", None)) is not None:
            record.net = own
        notes = [*record.notes, *answer.notes]
        record.informing |= {text for text in notes if isinstance(text, Info)}
        _tell_caller(record)
        if not isinstance(answer, Result):
            return replace(answer, notes=tuple(dict.fromkeys(notes)))
        changes: dict[str, Any] = ranked(notes, record.informing)
        if record.net is not None and has_ids(record.net):
            changes |= {name: labelled(own, record.net) for name, own in tables_of(answer).items()}
        return cast(T, replace(answer, operating_point=_operating_point(answer, record), **changes))

    return guarded(run)


def _begin(function: Callable[..., Any], arguments: tuple[Any, ...], options: Any) -> StudyRecord:
    parameters = signature(function).parameters
    given = dict(zip(parameters, arguments, strict=False)) | options
    stated = {
        name: value
        for name, value in given.items()
        if name not in parameters or not _is_default(value, parameters[name].default)
    }
    return StudyRecord(function.__name__, stated, frozenset(parameters) - set(stated))


def _is_default(value: Any, default: Any) -> bool:
    if isinstance(value, list | tuple) and not value:  # as a flag that is not repeated
        return default in (None, ())
    return value is default or (isinstance(value, str | Real) and bool(value == default))


def _tell_caller(record: StudyRecord) -> None:
    """Pass the record on to the study that called this one."""
    outer = running_study()
    outer.notes += record.notes
    outer.informing |= record.informing
    if outer.net is None:
        outer.net = record.net
    if record.point is not None:
        state_point(*record.point)
    if record.dark_buses is not None and record.load_at is not None:
        state_supply(record.dark_buses, record.load_at)


def _operating_point(result: Result, record: StudyRecord) -> OperatingPoint | None:
    point = result.operating_point or (record.point[1] if record.point else None)
    if point is None or record.dark_buses is None or record.load_at is None:
        return point
    dark_mw = record.load_at(record.dark_buses) if record.dark_buses else 0.0
    return replace(point, unsupplied_mw=dark_mw, unsupplied_buses=record.dark_buses)


class Arguments:
    """What a study was called with. Its first line is `Arguments(locals())`."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = dict(given)

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def group(self, kind: type[Group]) -> Group:
        """The options of one group, checked. One that the study lacks has its default."""
        return kind(**{f.name: self._given[f.name] for f in fields(kind) if f.name in self._given})

    def inputs(self, *, without: Collection[str] = (), **resolved: Any) -> dict[str, Any]:
        """The arguments that decide the result, with files and tables by name.

        `resolved` replaces those that the study has read, completed or put in order.
        """
        left_out = {*without, *(f.name for f in fields(ParallelOptions))}
        return {
            name: value if isinstance(value, Real | np.bool_ | list | tuple) else source_name(value)
            for name, value in self._given.items()
            if name not in left_out
        } | resolved
