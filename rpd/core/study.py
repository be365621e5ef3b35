"""What every study does around its own steps: it records its arguments and its readers' notes."""

from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from dataclasses import fields, replace
from functools import wraps
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from rpd.core.host import guarded
from rpd.core.labels import has_ids, labelled
from rpd.core.operating_point import OperatingPoint
from rpd.core.options import Options, ParallelOptions
from rpd.core.result import Result, source_name

P = ParamSpec("P")
T = TypeVar("T")
Group = TypeVar("Group", bound=Options)

_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_loaded: ContextVar[list[Any] | None] = ContextVar("nets", default=None)
_points: ContextVar[list[tuple[Any, OperatingPoint]] | None] = ContextVar("points", default=None)


def note(text: str) -> None:
    """Tell the running study what a reader had to assume."""
    if (notes := _collected.get()) is not None:
        notes.append(text)


def state_point(net: Any, point: OperatingPoint) -> None:
    """Tell the running study the operating point of a net. It keeps that of its first net."""
    points = _points.get()
    if points is not None and (not points or points[0][0] is net):
        points[:] = [(net, point)]


def study(function: Callable[P, T]) -> Callable[P, T]:
    """Guard a public function, and put its readers' notes first in its Result or Case.

    A result's tables get the names and ids of its network, or of the first case that it loaded.
    Unless the result has an operating point, it gets the one that this case was loaded with.
    """

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        notes: list[str] = []
        nets: list[Any] = []
        points: list[tuple[Any, OperatingPoint]] = []
        token, nets_token = _collected.set(notes), _loaded.set(nets)
        points_token = _points.set(points)
        try:
            answer: Any = function(*arguments, **options)
        finally:
            _collected.reset(token)
            _loaded.reset(nets_token)
            _points.reset(points_token)
        if points:
            state_point(*points[0])  # for a study that called this one
            if isinstance(answer, Result) and answer.operating_point is None:
                answer = replace(answer, operating_point=points[0][1])
        own = getattr(answer, "net", None)
        net = own if own is not None else next(iter(nets), None)
        if (outer := _loaded.get()) is not None and not outer and net is not None:
            outer.append(net)
        if isinstance(answer, Result) and net is not None and has_ids(net):
            answer = _with_labels(answer, net)
        for text in notes:
            note(text)  # for a study that called this one
        if not notes:
            return answer
        return replace(answer, notes=tuple(dict.fromkeys([*notes, *answer.notes])))

    return guarded(run)


def _with_labels(result: Result, net: Any) -> Result:
    values = {f.name: getattr(result, f.name) for f in fields(result)}
    tables: dict[str, Any] = {
        name: labelled(own, net) for name, own in values.items() if isinstance(own, pd.DataFrame)
    }
    return replace(result, **tables)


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
