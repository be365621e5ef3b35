"""The text of a RAW file as records."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from rpd.errors import InputError
from rpd.io.psse.layout import PARTS, REVISIONS, TITLES, layout, sections
from rpd.io.psse.records import PsseFile, Records, Row

COMMENTS = ("/", "@!")
# Commas or blanks part the fields. A quote closes only before one of these or a comment, so a
# name may hold an apostrophe. The last choice is a comment or an unclosed quote.
_END = r"(?=[ \t,/]|@!|$)"
FIELD = re.compile(
    rf"""[ \t]*([^ \t,/'"@][^ \t,/@]*{_END}|(?=,)|(?!@!)[^ \t,/'"][^ \t,/]*?{_END}"""
    rf"""|'.*?'{_END}|".*?"{_END}|[/@'"].*)[ \t]*,?"""
)
MAX_LINES = 3_000_000  # bounds the memory, which goes with lines and not with bytes
_MAX_LINE_LENGTH = 10_000
_SPARE_FIELDS = 3  # other programs add a few; more are two records on one line
_POINTS_IN_A_LINE = 6
_RARE = ("indmach", "loadtype", "interface", "interfaceelement")  # many programs stop before them
_COUNTED = ("msline", "iatrans", "owner", "voltagedroop", *_RARE)
_FURTHER_BUSES = {"B": 1, "2": 1, "3": 2}  # that a terminal of this type names before its id
_OLD = (
    "The first line has no REV, and the file seems to be of a revision before 30, which cannot be "
    f"read. Save the case as RAW of a revision from {REVISIONS[0]} to {REVISIONS[-1]}."
)
# What the comment on a section's last line calls it, in PSS/E's files and in other programs'.
_ENDING = re.compile(
    r"/\s*end (?:of )?(bus|load|fixed shunt|generator|branch|transformer|area|zone|owner"
    r"|switched shunt) (?:data|section)",
    re.IGNORECASE,
)


class RawText:
    """Reads a RAW file's lines into `file`, and remembers where its sections end."""

    def __init__(self, lines: list[str], name: str, *, blanks_count: bool = True) -> None:
        if len(lines) > MAX_LINES:
            raise InputError(
                f"{name} has more than {MAX_LINES:,} lines. Check that it is the right file."
            )
        self._lines, self._name, self._blanks_count = lines, name, blanks_count
        self.blanks: list[int] = []
        """The blank lines within records that were passed over, unless `blanks_count`."""
        self._at = 0  # how many lines have been read, and so the number of the last one
        self.ends: dict[str, int] = {}
        """The index of the 0 or Q that ends each section. A section after a Q has none."""
        self._parts: dict[str, list[tuple[Row, int, str]]] = defaultdict(list)
        """The records within those of a section: each with its line, and what it belongs to."""
        self._guessed = False
        self.file = self._heading()
        if self.file.revision >= 34:
            self._system_wide()
        for section in sections(self.file.revision):
            if not self._section(section):
                break
        else:
            self._rest()
        for section, owner in (("sub", "isub"), ("ntermdc", "name")):
            for part in (part for part in PARTS[section] if self._parts[part]):
                self._keep_part(part, owner)

    def _keep_part(self, part: str, owner_field: str) -> None:
        rows, lines, owners = zip(*self._parts[part], strict=True)
        shape = layout(part, self.file.revision)
        records = Records.of(self._name, part, shape, rows, lambda row, _: lines[row])
        self.file.sections[part] = records.with_fields(**{owner_field: owners})

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._name}, line {max(self._at, 1)}: {cause}")

    def _next(self, *, blank_too: bool = False) -> tuple[str, ...] | None:
        """The fields of the next line that is no comment, or None at the end of the file."""
        while self._at < len(self._lines):
            line = self._lines[self._at].strip(" \t")
            self._at += 1
            if line.startswith(COMMENTS) or not (line or blank_too):
                continue
            if len(line) > _MAX_LINE_LENGTH:
                raise self._error("it is too long for RAW data. Check that it is the right file.")
            fields = FIELD.findall(line)
            last = fields[-1] if fields else ""
            if last.startswith(COMMENTS):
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
            self._guessed = True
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
        # Up to revision 23, a bus has its type and load before its name.
        if len(first) > 9 and first[1].lstrip("-").isdigit() and first[9].startswith(("'", '"')):
            raise InputError(f"{self._name}, line {self._at + 1}: {_OLD}")
        # Up to revision 30, a bus has its shunt where later ones have its area and zone.
        return 30 if len(first) in (10, 11) and "." not in first[7] else 33

    def _system_wide(self) -> None:
        """Solution options, of which only the threshold of zero impedance changes the model."""
        if self._peek()[0].isdigit() and self._peek()[0] != "0":
            return
        while self._peek()[0][:1].isalpha() and self._peek()[0] != "Q":
            fields = self._next() or ()
            if found := re.search(r"THRSHZ *= *([-+.\dE]+)", self._lines[self._at - 1].upper()):
                with suppress(ValueError):
                    self.file.zero_impedance_pu = float(found[1])
            unit = re.match(r"SWDRATNAM (\d\d?) .* ['\"] *(\w*) *['\"]$", " ".join(fields[:5]))
            if unit and unit[2].upper() != "MVA":
                self.file.foreign_units.append(int(unit[1]))
        if self._peek()[0] == "0":
            self._next()

    def _section(self, section: str) -> bool:
        """Read one section, and say whether more may follow."""
        if section in ("gne", "sub"):
            return self._irregular(section)
        rows: list[Row] = []
        numbers: list[tuple[int, ...]] = []
        while (fields := self._next()) is not None and fields[0] not in ("0", "Q", "q"):
            if self._guessed and section == "acline" and self._has_a_ratio(fields):
                raise self._error(_OLD)
            if section == "impcor":
                self._points(fields, rows, numbers)
            else:
                self._record(section, fields, rows, numbers)
        shape = layout(section, self.file.revision)
        self.file.sections[section] = Records.of(
            self._name, section, shape, rows, lambda row, line: numbers[row][line]
        )
        if fields is None:
            if rows or section not in _RARE:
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

    def _has_a_ratio(self, branch: tuple[str, ...]) -> bool:
        """Up to revision 26, a branch has a ratio and an angle, so its status comes later."""
        status = layout("acline", self.file.revision)[0].index("stat")
        return len(branch) > status + 2 and "." in branch[status] and "." not in branch[status + 2]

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
            for part, size in zip(PARTS[section], ("nconv", "ndcbs", "ndcln"), strict=True):
                for _ in range(sizes.whole(size)[0]):
                    self._parts[part].append(((self._within(section),), self._at, fields[0]))

    def _single(self, section: str, fields: tuple[str, ...]) -> Records:
        shape, number = layout(section, self.file.revision), self._at
        return Records.of(self._name, section, shape, [(fields,)], lambda *_: number)

    def _within(self, section: str) -> tuple[str, ...]:
        """A further line of a record. A blank one leaves every field at its default."""
        while (fields := self._next(blank_too=True)) == () and not self._blanks_count:
            self.blanks.append(self._at)
        if fields is None:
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

    def _station(self, station: tuple[str, ...]) -> None:
        """Its nodes, switching devices and terminals each end with a 0."""
        for part in PARTS["sub"]:
            while (fields := self._within("sub"))[:1] != ("0",):
                if part == "subterm" and len(fields) > 2:
                    last = 3 + _FURTHER_BUSES.get(fields[2].strip("\"' ").upper(), 0)
                    name = fields[last] if len(fields) > last else ""
                    fields = (*fields[:3], name, *fields[3:last])
                if fields:
                    self._parts[part].append(((fields,), self._at, station[0]))

    def _rest(self) -> None:
        while (fields := self._next()) is not None and fields[0] not in ("Q", "q"):
            if fields[0] != "0":
                raise self._error(
                    f"data follows the last section of revision {self.file.revision}. Check REV "
                    "in the first line, and that one line with a 0 ends each section."
                )
