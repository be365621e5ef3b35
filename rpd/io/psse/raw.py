"""The text of a RAW file as records."""

import re
from collections.abc import Callable
from contextlib import suppress

from rpd.errors import InputError
from rpd.io.psse.layout import REVISIONS, TITLES, layout, sections
from rpd.io.psse.records import PsseFile, Records, Row

# Commas or blanks part the fields, and a slash starts a comment. A quote closes only before one
# of these, so a name may hold an apostrophe. The last choice is a comment or an unclosed quote.
FIELD = re.compile(
    r"""[ \t]*([^ \t,/'"][^ \t,/]*|(?=,)|'.*?'(?![^ \t,/])|".*?"(?![^ \t,/])|[/'"].*)[ \t]*,?"""
)
MAX_LINES = 3_000_000  # bounds the memory, which goes with lines and not with bytes
_MAX_LINE_LENGTH = 10_000
_SPARE_FIELDS = 3  # other programs add a few; more are two records on one line
_POINTS_IN_A_LINE = 6
_COUNTED = ("msline", "iatrans", "owner", "indmach")
# What the comment on a section's last line calls it, in PSS/E's files and in other programs'.
_ENDING = re.compile(
    r"/\s*end (?:of )?(bus|load|fixed shunt|generator|branch|transformer|area|zone|owner"
    r"|switched shunt) (?:data|section)",
    re.IGNORECASE,
)


class RawText:
    """Reads a RAW file's lines into `file`, and remembers where its sections end."""

    def __init__(self, lines: list[str], name: str) -> None:
        if len(lines) > MAX_LINES:
            raise InputError(
                f"{name} has more than {MAX_LINES:,} lines. Check that it is the right file."
            )
        self._lines, self._name = lines, name
        self._at = 0  # how many lines have been read, and so the number of the last one
        self.ends: dict[str, int] = {}
        """The index of the 0 or Q that ends each section. A section after a Q has none."""
        self.file = self._heading()
        if self.file.revision >= 34:
            self._system_wide()
        for section in sections(self.file.revision):
            if not self._section(section):
                break
        else:
            self._rest()

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._name}, line {max(self._at, 1)}: {cause}")

    def _next(self, *, blank_too: bool = False) -> tuple[str, ...] | None:
        """The fields of the next line that is no comment, or None at the end of the file."""
        while self._at < len(self._lines):
            line = self._lines[self._at].strip(" \t")
            self._at += 1
            if line.startswith(("@!", "/")) or not (line or blank_too):
                continue
            if len(line) > _MAX_LINE_LENGTH:
                raise self._error("it is too long for RAW data. Check that it is the right file.")
            fields = FIELD.findall(line)
            last = fields[-1] if fields else ""
            if last.startswith("/"):
                fields.pop()
            elif last.startswith(("'", '"')) and (len(last) == 1 or last[-1] != last[0]):
                raise self._error(
                    f"the quote before {last[1:21]!r} is not closed. Close it, or get the whole "
                    "file if this one is cut off."
                )
            return tuple(fields)
        return None

    def _peek(self) -> tuple[str, ...]:
        at, fields = self._at, self._next()
        self._at = at
        return fields or ("",)

    def _cut_off(self, section: str) -> InputError:
        return self._error(
            f"the file ends in its {TITLES[section]} data, so it seems to be cut off. Get the "
            "whole file; if nothing is missing, end it with a line that holds a Q."
        )

    def _heading(self) -> PsseFile:
        fields = self._next()
        if not fields or fields[0] not in ("0", "1", ""):
            raise self._error(
                "this is not the first line of a PSS/E RAW file, such as '0, 100.0, 33'. "
                "Check that it is the right file."
            )
        number = self._at
        heading = Records.of(
            self._name, "caseid", layout("caseid", 0), [(fields,)], lambda *_: number
        )
        self._at = min(number + 2, len(self._lines))  # two lines of free text
        revision, notes = int(heading.whole("rev", 0)[0]), []
        if not revision:
            revision = self._unstated_revision(self._lines[number - 1])
            notes.append(f"The file's first line has no REV. It is read as revision {revision}.")
        if revision not in REVISIONS:
            self._at = number
            raise self._error(
                f"revision {revision} cannot be read. Save the case as RAW of a revision from "
                f"{REVISIONS[0]} to {REVISIONS[-1]}."
            )
        return PsseFile(self._name, revision, {"caseid": heading}, notes=notes)

    def _unstated_revision(self, first_line: str) -> int:
        if found := re.search(r"(?:PSS.{0,5}E[- ]?|rawd)(\d\d)\b", first_line, re.IGNORECASE):
            return int(found[1])
        first = self._peek()
        if first[0][:1].isalpha() or first[0] == "0":
            return 35  # system-wide data comes first
        # Up to revision 30, a bus has its shunt where later ones have its area and zone.
        return 30 if len(first) in (10, 11) and "." not in first[7] else 33

    def _system_wide(self) -> None:
        """Solution options, of which only the threshold of zero impedance changes the model."""
        if self._peek()[0].isdigit() and self._peek()[0] != "0":
            return
        while self._peek()[0][:1].isalpha() and self._peek()[0] != "Q":
            self._next()
            if found := re.search(r"THRSHZ *= *([-+.\dE]+)", self._lines[self._at - 1].upper()):
                with suppress(ValueError):
                    self.file.zero_impedance_pu = float(found[1])
        if self._peek()[0] == "0":
            self._next()

    def _section(self, section: str) -> bool:
        """Read one section, and say whether more may follow."""
        if section in ("gne", "sub"):
            return self._irregular(section)
        rows: list[Row] = []
        numbers: list[tuple[int, ...]] = []
        while (fields := self._next()) is not None and fields[0] not in ("0", "Q", "q"):
            if section == "impcor":
                self._points(fields, rows, numbers)
            else:
                self._record(section, fields, rows, numbers)
        shape = layout(section, self.file.revision)
        self.file.sections[section] = Records.of(
            self._name, section, shape, rows, lambda row, line: numbers[row][line]
        )
        if fields is None:
            if rows or section != "indmach":  # many programs stop before the rare sections
                raise self._cut_off(section)
            return False
        self.ends[section] = self._at - 1
        said = _ENDING.search(self._lines[self._at - 1])
        if rows and said and said[1].lower() != TITLES[section]:
            raise self._error(
                f"it ends the {said[1].lower()} data, but in revision {self.file.revision} this "
                f"is the place of the {TITLES[section]} data. Check REV in the first line, and "
                "that one line with a 0 ends each section."
            )
        return fields[0] == "0"

    def _record(
        self, section: str, fields: tuple[str, ...], rows: list[Row], numbers: list[tuple[int, ...]]
    ) -> None:
        shape = layout(section, self.file.revision)
        count = len(shape)
        if section == "transformer" and fields[2:3] in ((), ("",), ("0",)):
            count -= 1  # no third winding
        row, lines = [], []
        for line, names in enumerate(shape):
            if line >= count:
                fields = ()
            elif line:
                fields = self._within(section)
            if section not in _COUNTED and any(fields[len(names) + _SPARE_FIELDS :]):
                raise self._error(
                    f"it has {len(fields)} fields, but this line of {TITLES[section]} data has "
                    f"{len(names)} in revision {self.file.revision}. Check REV in the first line, "
                    "and look for a missing line or line break."
                )
            row.append(fields)
            lines.append(self._at)
        rows.append(tuple(row))
        numbers.append(tuple(lines))
        if section == "ntermdc":
            sizes = self._single(section, fields)
            for _ in range(sum(sizes.whole(name)[0] for name in ("nconv", "ndcbs", "ndcln"))):
                self._within(section)

    def _single(self, section: str, fields: tuple[str, ...]) -> Records:
        shape, number = layout(section, self.file.revision), self._at
        return Records.of(self._name, section, shape, [(fields,)], lambda *_: number)

    def _within(self, section: str) -> tuple[str, ...]:
        """A further line of a record. A blank one leaves every field at its default."""
        if (fields := self._next(blank_too=True)) is None:
            raise self._cut_off(section)
        return fields

    def _points(
        self, fields: tuple[str, ...], rows: list[Row], numbers: list[tuple[int, ...]]
    ) -> None:
        """One impedance correction table, as a row for each point. A factor of zero ends it."""
        table, cells = fields[0], fields[1:]
        width = 3 if self.file.revision >= 34 else 2
        while True:
            for k in range(0, len(cells), width):
                point = (table, *cells[k : k + width])
                given = self._single("impcor", point)
                if not (given.numbers("refact", 0)[0] or given.numbers("imfact", 0)[0]):
                    return
                rows.append((point,))
                numbers.append((self._at,))
            # Only a full line goes on, and not with a new table or the end of the section.
            if width == 2 or len(cells) < width * _POINTS_IN_A_LINE or len(self._peek()) % width:
                return
            cells = self._within("impcor")

    def _irregular(self, section: str) -> bool:
        """Find the records of a section in which a line that starts with 0 need not be the end."""
        rows: list[Row] = []
        numbers: list[int] = []
        skip: Callable[[tuple[str, ...]], None] = self._gne if section == "gne" else self._station
        while (fields := self._next()) is not None and fields[0] not in ("0", "Q", "q"):
            rows.append((fields,))
            numbers.append(self._at)
            skip(fields)
        if fields is None and rows:
            raise self._cut_off(section)
        self.file.sections[section] = Records.of(
            self._name, section, (("name",),), rows, lambda row, _: numbers[row]
        )
        return fields is not None and fields[0] == "0"

    def _gne(self, fields: tuple[str, ...]) -> None:
        try:
            sizes = [int(cell or 0) for cell in fields[3 + int(fields[2]) :][:3]]
        except (ValueError, IndexError):
            raise self._error(
                "this is no GNE device, which revision "
                f"{self.file.revision} has here. Check REV in the first line, and that one line "
                "with a 0 ends each section."
            ) from None
        # Its status, then its real, integer and text values, ten to a line.
        for _ in range(1 + sum(-(-size // 10) for size in sizes)):
            self._within("gne")

    def _station(self, _: tuple[str, ...]) -> None:
        """Its nodes, switching devices and terminals each end with a 0."""
        for _part in range(3):
            while self._within("sub")[:1] != ("0",):
                pass

    def _rest(self) -> None:
        while (fields := self._next()) is not None and fields[0] not in ("Q", "q"):
            if fields[0] != "0":
                raise self._error(
                    f"data follows the last section of revision {self.file.revision}. Check REV "
                    "in the first line, and that one line with a 0 ends each section."
                )
