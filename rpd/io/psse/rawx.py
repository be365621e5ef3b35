"""The text of a RAWX file as records. It is JSON: each table has its fields and its rows."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from rpd.errors import InputError, listed
from rpd.io.psse.layout import RAWX_REVISION, TITLES
from rpd.io.psse.records import ZERO_IMPEDANCE_PU, PsseFile, Records

# Solution options and labels.
_HARMLESS = {"general", "gauss", "newton", "adjust", "tysl", "solver", "rating"}
_GAP = re.compile(r"[ \t\r\n,:]*")
_DECODER = json.JSONDecoder(strict=False)


class RawxText:
    """Reads a RAWX file into `file`, and finds where its values stand."""

    def __init__(self, text: str, name: str) -> None:
        self.text, self._name = text, name
        document = self._document()
        self.tables: dict[str, Any] = document["network"]
        self.file = PsseFile(name, RAWX_REVISION)
        for section in TITLES.keys() & self.tables.keys():
            self.file.sections[section] = self._records(section)
        if len(self.file["caseid"]) != 1:
            raise InputError(f"{name}: the table 'caseid' with its one row is missing. Add it.")
        if "general" in self.tables and len(general := self._records("general", "caseid")):
            self.file.zero_impedance_pu = float(general.numbers("thrshz", ZERO_IMPEDANCE_PU)[0])
        unknown = [
            key
            for key, table in self.tables.items()
            if key not in {*TITLES, *_HARMLESS} and _has_rows(table)
        ]
        unknown += [
            key
            for key, tables in document.items()
            if key not in ("network", "general") and isinstance(tables, dict)
            if any(map(_has_rows, tables.values()))
        ]
        if unknown:
            self.file.notes.append(f"These parts of the file are left out: {listed(unknown, 20)}.")

    def _document(self) -> dict[str, Any]:
        try:
            document = _DECODER.decode(self.text)
        except json.JSONDecodeError as error:
            cut = "}" not in self.text[error.pos :]
            cause = "the file seems to be cut off. Get the whole file."
            if not cut:
                cause = f"this is not JSON, as RAWX must be ({error.msg}). Correct it."
            raise InputError(f"{self._name}, line {error.lineno}: {cause}") from None
        except (RecursionError, ValueError):
            document = None
        if not isinstance(document, dict) or not isinstance(document.get("network"), dict):
            raise InputError(
                f"{self._name} has no 'network', as RAWX must. Check that it is the right file."
            )
        return document

    def _records(self, key: str, section: str | None = None) -> Records:
        table = self.tables[key]
        fields = table.get("fields") if isinstance(table, dict) else None
        if not isinstance(fields, list) or not isinstance(table.get("data"), list):
            raise InputError(
                f"{self._name}, line {self._line(self.span('network', key)[0])}: the table "
                f"'{key}' needs the lists 'fields' and 'data'. Correct it."
            )
        rows = table["data"]
        if rows and not isinstance(rows[0], list):  # a table of options is one plain row
            rows = [rows]
        line_of = partial(self._line_of_row, key)
        for k, row in enumerate(rows):
            if not isinstance(row, list) or len(row) > len(fields):
                raise InputError(
                    f"{self._name}, line {line_of(k, 0)}: a row of '{key}' must be a list of at "
                    f"most {len(fields)} values, one for each field. Correct it."
                )
        names = tuple(str(name).lower() for name in fields)
        cells = [(tuple(map(_cell, row)),) for row in rows]
        return Records.of(self._name, section or key, (names,), cells, line_of)

    def _line(self, position: int) -> int:
        return self.text.count("\n", 0, position) + 1

    def _line_of_row(self, key: str, row: int, _: int) -> int:
        return self._line(self.rows(key)[row][0])

    def rows(self, key: str) -> list[tuple[int, int]]:
        """Where each row of a table starts and ends."""
        data = self.span("network", key, "data")
        spans = list(self.items(data[0]))
        return [data] if spans and self.text[spans[0][0]] != "[" else spans

    def span(self, *keys: str) -> tuple[int, int]:
        """Where the value under these nested keys starts and ends."""
        found = self.text.index("{"), len(self.text)
        for key in keys:
            spans = list(self.items(found[0]))
            names = [_DECODER.decode(self.text[start:end]) for start, end in spans[::2]]
            found = dict(zip(names, spans[1::2], strict=True))[key]
        return found

    def items(self, bracket: int) -> Iterator[tuple[int, int]]:
        """Where the items of the list, or the keys and values of the object, start and end."""
        end = bracket + 1
        while (gap := _GAP.match(self.text, end)) and self.text[gap.end()] not in "]}":
            end = _DECODER.raw_decode(self.text, gap.end())[1]
            yield gap.end(), end


def _has_rows(table: Any) -> bool:
    return isinstance(table, dict) and bool(table.get("data"))


def _cell(value: Any) -> str:
    """As a RAW file would have it."""
    if value is None or value == "":
        return ""
    return f"'{value}'" if isinstance(value, str) else str(value)
