"""Rewrites fields of a RAW or RAWX file and adds records. Every other byte stays."""

import codecs
import json
import re
from collections.abc import Mapping, Sequence

from rpd.io.psse.layout import RAWX_REVISION, TITLES, layout, sections
from rpd.io.psse.raw import COMMENTS, FIELD, RawText
from rpd.io.psse.rawx import RawxText
from rpd.io.psse.reader import Source, parsed
from rpd.io.psse.records import Edits, Values, written
from rpd.io.text import wide_encoding

_LINE_END = re.compile(r"(\r\n|\r|\n)")
_MARKS = ("\ufeff", codecs.BOM_UTF8.decode("latin-1"))

Patch = tuple[int, int, str]
"""Where a piece of text starts and ends, and what takes its place."""


class Original:
    """A user's file, in a text that gives back its bytes."""

    def __init__(self, source: Source) -> None:
        # Digits, commas and quotes are the same in every narrow encoding.
        self._encoding = wide_encoding(source.data) or "latin-1"
        if self._encoding in ("utf-16", "utf-32"):
            self._encoding += "-le" if source.data.startswith(codecs.BOM_LE) else "-be"
        text = source.data.decode(self._encoding)
        start = next((len(mark) for mark in _MARKS if text.startswith(mark)), 0)
        stop = len(text.rstrip("\x1a"))
        self._head, self._text, self._tail = text[:start], text[start:stop], text[stop:]
        found = _LINE_END.search(self._text)
        self._line_end = found[0] if found else "\n"
        is_json = source.name.lower().endswith(".rawx")
        self._parsed = parsed(
            self._text if is_json else _LINE_END.sub("\n", self._text), source.name
        )
        self.file = self._parsed.file

    def edited(self, edits: Edits) -> bytes:
        if isinstance(self._parsed, RawxText):
            text = _patched(self._text, self._json_patches(self._parsed, edits))
        else:
            text = self._raw_text(self._parsed, edits)
        return (self._head + text + self._tail).encode(self._encoding)

    def _raw_text(self, raw: RawText, edits: Edits) -> str:
        pieces = _LINE_END.split(self._text)  # lines and their ends, in turn
        for (section, row), values in edits.changed.items():
            records = self.file[section]
            lines: dict[int, dict[int, str]] = {}
            for name, value in values.items():
                line, position = records.places[name]
                lines.setdefault(records.line_of(row, line), {})[position] = _raw_cell(value)
            for number, cells in lines.items():
                pieces[2 * number - 2] = _with_fields(pieces[2 * number - 2], cells)

        # The sections that a Q cuts off have to be there before one of them can have a record.
        order = sections(self.file.revision)
        before: dict[int, list[str]] = {}
        last = max(map(order.index, edits.added), default=-1)
        end = 0
        for section in order[: last + 1]:
            end = raw.ends.get(section, end)
            lines_before = before.setdefault(end, [])
            names = layout(section, self.file.revision)[0]
            for new in edits.added.get(section, ()):
                fields = [_raw_cell(new[name]) if name in new else "" for name in names]
                lines_before.append(",".join(fields).rstrip(","))
            if pieces[2 * end].lstrip().upper().startswith("Q"):
                lines_before.append(f"0 / END OF {TITLES[section].upper()} DATA")
        for end, added in before.items():
            pieces[2 * end] = self._line_end.join([*added, pieces[2 * end]])
        return "".join(pieces)

    def _json_patches(self, rawx: RawxText, edits: Edits) -> list[Patch]:
        patches = []
        for section in dict.fromkeys([*(key[0] for key in edits.changed), *edits.added]):
            changed = {row: own for (of, row), own in edits.changed.items() if of == section}
            added = edits.added.get(section, [])
            if section in rawx.tables:
                patches += self._table_patches(rawx, section, changed, added)
                continue
            names = layout(section, RAWX_REVISION)[0]
            table = {"fields": names, "data": [[row.get(name) for name in names] for row in added]}
            end = list(rawx.items(rawx.span("network")[0]))[-1][1]
            patches.append((end, end, f',{self._line_end}"{section}":{json.dumps(table)}'))
        return patches

    def _table_patches(
        self, rawx: RawxText, section: str, changed: Mapping[int, Values], added: list[Values]
    ) -> list[Patch]:
        patches: list[Patch] = []
        names = [str(name).lower() for name in rawx.tables[section]["fields"]]
        wanted = dict.fromkeys(name for values in (*changed.values(), *added) for name in values)
        if lacking := [name for name in wanted if name not in names]:
            fields = rawx.span("network", section, "fields")
            patches.append(_appended(rawx, fields[0], [f'"{name}"' for name in lacking]))
            names += lacking
        rows = rawx.rows(section)
        for row in range(len(rows)) if lacking else changed:
            cells, values = list(rawx.items(rows[row][0])), changed.get(row, {})
            for span, name in zip(cells, names, strict=False):
                if name in values:
                    patches.append((*span, _json_cell(values[name])))
            rest = names[len(cells) :]
            if lacking or values.keys() & set(rest):
                more = [_json_cell(values.get(name)) for name in rest]
                patches.append(_appended(rawx, rows[row][0], more))
        if added:
            data = rawx.span("network", section, "data")
            texts = (", ".join(_json_cell(row.get(name)) for name in names) for row in added)
            new = [f"{self._line_end}[{text}]" for text in texts]
            if rows == [data]:  # one plain row
                patches += [(data[0], data[0], "["), (data[1], data[1], f", {', '.join(new)}]")]
            else:
                patches.append(_appended(rawx, data[0], new))
        return patches


def _raw_cell(value: float | str) -> str:
    return f"'{value}'" if isinstance(value, str) else written(value)


def _json_cell(value: float | str | None) -> str:
    return json.dumps(value) if value is None or isinstance(value, str) else written(value)


def _with_fields(line: str, cells: dict[int, str]) -> str:
    """The line with new text in these fields. Omitted ones before them stay at their default."""
    spans = [found.span(1) for found in FIELD.finditer(line) if not found[1].startswith(COMMENTS)]
    patches = [(*spans[k], cell) for k, cell in cells.items() if k < len(spans)]
    if beyond := [cells.get(k, "") for k in range(len(spans), max(cells) + 1)]:
        end = spans[-1][1] if spans else 0
        patches.append((end, end, ",".join(["", *beyond] if spans else beyond)))
    return _patched(line, patches)


def _appended(rawx: RawxText, bracket: int, items: list[str]) -> Patch:
    """More items at the end of a JSON list."""
    present = list(rawx.items(bracket))
    end = present[-1][1] if present else bracket + 1
    return end, end, ", ".join(["", *items] if present else items)


def _patched(text: str, patches: Sequence[Patch]) -> str:
    pieces, done = [], 0
    for start, end, new in sorted(patches, key=lambda patch: patch[:2]):
        pieces += [text[done:start], new]
        done = end
    return "".join([*pieces, text[done:]])
