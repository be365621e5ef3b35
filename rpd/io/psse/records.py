"""The records of a PSS/E file, read a field at a time, with errors that name the line."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.errors import InputError
from rpd.io.psse.layout import TITLES, Layout

Row: TypeAlias = tuple[tuple[str, ...], ...]
"""The fields on each line of a record, as written. An omitted one is empty or missing."""
Values: TypeAlias = Mapping[str, float | str]
"""Some of a record's fields, by name."""

ZERO_IMPEDANCE_PU = 1e-4  # PSS/E's default of THRSHZ
_LARGEST = 1e15
# Where PSS/E's manual has another name for a field than RAWX has.
_SHOWN = {"ibus": "I", "jbus": "J", "kbus": "K", "rpu": "R", "xpu": "X", "bpu": "B"}
_SHOWN |= {"inode": "NI", "jnode": "NJ"}


@dataclass(frozen=True)
class Records:
    """Some or all records of one section."""

    file: str
    section: str
    places: Mapping[str, tuple[int, int]]
    """For each field: its line in a record, and its position there."""
    rows: Sequence[Row]
    line_of: Callable[[int, int], int]
    """The file's line, from a record's order in the section and the line within the record."""
    order: Ints
    given: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Fields that are not as written, or that follow from a record's place in the file."""

    @classmethod
    def of(
        cls,
        file: str,
        section: str,
        layout: Layout,
        rows: Sequence[Row],
        line_of: Callable[[int, int], int],
    ) -> "Records":
        places = {name: (i, k) for i, names in enumerate(layout) for k, name in enumerate(names)}
        return cls(file, section, places, rows, line_of, np.arange(len(rows)))

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, chosen: Bools) -> "Records":
        return self.taken(np.flatnonzero(chosen).tolist())

    def taken(self, rows: list[int]) -> "Records":
        given = {name: [cells[k] for k in rows] for name, cells in self.given.items()}
        return replace(self, rows=[self.rows[k] for k in rows], order=self.order[rows], given=given)

    def with_fields(self, **values: Iterable[object]) -> "Records":
        """The same records, with a value of each of these fields for each."""
        cells = {name: [str(value) for value in own] for name, own in values.items()}
        return replace(self, given={**self.given, **cells})

    def quoted(self, chosen: Bools) -> list[str]:
        """The names of these records, for a note."""
        return [f"'{name}'" for name in self.text("name")[chosen]]

    def keys(self, part: str = "") -> np.ndarray:
        """What ties an element of the net to its record, or to a `part` of the record."""
        return np.array([f"{self.section} {k} {part}".rstrip() for k in self.order], dtype=object)

    def text(self, name: str, default: str = "") -> np.ndarray:
        return np.array([_unquoted(cell) or default for cell in self._cells(name)], dtype=object)

    def numbers(self, name: str, default: float | Floats | None = None) -> Floats:
        """Without a default, the field is required."""
        values = self.limits(name, default)
        self.refuse(np.abs(values) > _LARGEST, name, "is too large. Correct it.")
        return values

    def limits(self, name: str, default: float | Floats | None = None) -> Floats:
        """Numbers that may be huge or infinite, to say that there is no limit."""
        cells = self._cells(name)
        given = np.array([cell != "" for cell in cells], dtype=bool)
        values = np.full(len(cells), np.nan)
        written = [cell for cell in cells if cell]
        try:
            values[given] = np.array(written, dtype=float)
        except ValueError:
            values[given] = [_number(cell) for cell in written]
        self.refuse(given & np.isnan(values), name, "is not a number. Correct it.")
        if default is None:
            self.refuse(~given, name, "is missing, and has no default. Add it.")
            return values
        return np.where(given, values, default)

    def whole(self, name: str, default: int | None = None) -> Ints:
        values = self.numbers(name, default)
        self.refuse(values % 1 != 0, name, "is not a whole number. Correct it.")
        return values.astype(np.int64)

    def codes(self, name: str, default: int | None, known: Collection[int]) -> Ints:
        values = self.whole(name, default)
        choices = ", ".join(map(str, known))
        self.refuse(~np.isin(values, list(known)), name, f"is not known. Give one of {choices}.")
        return values

    def in_service(self) -> Bools:
        return self.codes("stat", 1, (0, 1)) == 1

    def refuse(self, rows: Bools, name: str, complaint: str) -> None:
        """Raise for the first of these rows."""
        for row in np.flatnonzero(rows)[:1]:
            raise self.error(row, name, complaint)

    def error(self, row: int, name: str, complaint: str) -> InputError:
        line = self.line_of(int(self.order[row]), self.places.get(name, (0, 0))[0])
        shown = _SHOWN.get(name, name.upper().replace("_", "-"))
        if cell := self._cells(name)[row]:
            shown += f" ({cell[:40]})"
        return InputError(
            f"{self.file}, line {line} ({TITLES[self.section]} data): {shown} {complaint}"
        )

    def _cells(self, name: str) -> list[str]:
        if name in self.given:
            return list(self.given[name])
        if name not in self.places:
            return [""] * len(self.rows)
        line, k = self.places[name]
        return [row[line][k] if k < len(row[line]) else "" for row in self.rows]


@dataclass
class PsseFile:
    """Every section of `TITLES`, also those that the file or its revision lacks."""

    name: str
    revision: int
    sections: dict[str, Records] = field(default_factory=dict)
    zero_impedance_pu: float = ZERO_IMPEDANCE_PU
    notes: list[str] = field(default_factory=list)
    foreign_units: list[int] = field(default_factory=list)
    """The numbers of the switching devices' ratings that are not in MVA."""

    def __getitem__(self, section: str) -> Records:
        return self.sections.get(section) or Records.of(self.name, section, (), [], max)


@dataclass
class Edits:
    """What to rewrite in a file."""

    changed: dict[tuple[str, int], dict[str, float | str]] = field(default_factory=dict)
    """By section, and order in it."""
    added: dict[str, list[Values]] = field(default_factory=dict)
    """New records, by section."""


def written(value: float) -> str:
    """A number with enough digits for the same power flow."""
    return str(value) if isinstance(value, int | np.integer) else repr(float(f"{value:.12g}") + 0.0)


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if cell.startswith(("'", '"')) else cell


def _number(cell: str) -> float:
    try:
        return float(_unquoted(cell).lower().replace("d", "e"))  # Fortran writes 1.0D-3
    except ValueError:
        return np.nan
