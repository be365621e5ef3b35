"""What every study returns."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from rpd.core.clock import StopReason
from rpd.core.operating_point import OperatingPoint
from rpd.core.reading import FileRead
from rpd.core.verdict import Verdict, sentences
from rpd.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESUPPLY = (
    "Close the branch or switch that should feed the load without supply, give its island a "
    "slack, or take that load out of service."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """A study's answer. Its fields are the keys of its JSON; DataFrames are its tables.

    A subclass sets `kind`, and `rpd.report.pages.<kind>` says how to show it. Showing and saving
    are looked up when called, so that studies do not depend on the report layer.
    """

    kind: ClassVar[str]

    inputs: dict[str, Any] = field(default_factory=dict)
    """The arguments that repeat the study."""
    notes: tuple[str, ...] = ()
    """Assumptions made and warnings. The warnings come first."""
    warnings: tuple[str, ...] = ()
    """Those of `notes` that may change the answer."""
    stop_reason: StopReason | None = None
    """'time_limit' or 'interrupt' if that cut the study short; None if it ran to its end."""
    operating_point: OperatingPoint | None = None
    """The network's total load and generation as it was given. None for an economic system."""
    network: dict[str, Any] | None = None
    """A sketch of the network, with its names and solved states, for the report."""
    net: Any = None
    """The solved pandapower net with the result applied. It is saved as a file of its own."""
    files_read: tuple[FileRead, ...] = ()
    """The user's files that the study read. `save` never replaces or deletes one."""

    def __init_subclass__(cls) -> None:
        """No study's verdict can pass over load that has no supply."""
        if own := vars(cls).get("verdict"):
            cls.verdict = _minding_supply(own)  # type: ignore[assignment]

    @property
    def solved(self) -> bool:
        """False when no feasible answer was found; the command then exits with status 3."""
        return True

    def verdict(self) -> Verdict:
        """Whether the limits hold, the worst violation, the answer, and what to do next."""
        if type(self).summary is Result.summary:
            raise NotImplementedError("A result defines verdict(), or at least summary().")
        return Verdict(holds=None if self.solved else False, headline=self.summary())

    def summary(self) -> str:
        """The verdict as one paragraph."""
        return str(self.verdict())

    def labelled_notes(self) -> list[tuple[str, str]]:
        """Each note after its rank, 'Warning' or 'Note'."""
        warned = [("Warning", text.removeprefix("WARNING: ")) for text in self.warnings]
        return warned + [("Note", text) for text in self.notes if text not in self.warnings]

    def apply(self, net: Any) -> Any:
        """Write the result's settings and units into `net`, in place, and return it."""
        raise InputError(f"A result of kind '{self.kind}' changes nothing in a network.")

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON types. Numbers that are not finite become None."""
        own = [f.name for f in fields(self) if f.name not in Result.__dataclass_fields__]
        names = [*own, "operating_point", "stop_reason", "notes", "warnings", "inputs"]
        return {"kind": self.kind} | {name: plain(getattr(self, name)) for name in names}

    def save(
        self, folder: str | os.PathLike[str], *, force: bool = False, xlsx: bool = False
    ) -> Path:
        """Write result.json, the tables, the network and report.html into `folder`.

        With `xlsx`, the tables also go into one Excel workbook.
        """
        return import_module("rpd.report.store").save_result(self, folder, force=force, xlsx=xlsx)

    def plot(self) -> "Figure":
        """The result's pictures, in one matplotlib figure."""
        return import_module("rpd.report.figures").plot_result(self)

    def _repr_html_(self) -> str:
        return import_module("rpd.report.html").notebook_html(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary()}>"


def _minding_supply(judge: Callable[[Any], Verdict]) -> Callable[[Any], Verdict]:
    """A study's own verdict, led by the load that has no supply, if there is any."""

    @wraps(judge)
    def verdict(result: Result) -> Verdict:
        own, point = judge(result), result.operating_point
        if point is None or not point.unsupplied_mw:
            return own
        headline = point.lack_of_supply()
        if not (point.is_dark and own.holds):  # limits that hold without any load say nothing
            headline += f" In the part that has supply: {own.headline}"
        return replace(
            own,
            holds=False,
            headline=headline,
            advice=sentences(_RESUPPLY, own.advice),
            buses=(*point.unsupplied_buses[:4], *own.buses),
        )

    return verdict


def tables_of(result: Result) -> dict[str, pd.DataFrame]:
    values = {f.name: getattr(result, f.name) for f in fields(result)}
    return {name: value for name, value in values.items() if isinstance(value, pd.DataFrame)}


def source_name(source: object) -> str | None:
    """How `inputs` records a file, a table or a result that a study was given."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return None if source is None else f"<{type(source).__name__}>"


def plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple | set | frozenset | range):
        return [plain(item) for item in value]
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)
