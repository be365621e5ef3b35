"""MATPOWER's .m and .mat files as data. A file is parsed, never run."""

import re
from typing import Any

import numpy as np

from rpd.errors import InputError
from rpd.io.matpower.extras import branch_conductance, has_rows, unused_notes
from rpd.io.matpower.format import COLUMNS, MatpowerCase, check_case
from rpd.io.matpower.matfile import read_variables
from rpd.io.matpower.matlab import Unreadable, evaluate, matrix, scalar, statements, strip_comments
from rpd.io.text import PathLike, read_text

MAX_STATEMENTS = 20_000  # bounds the time that a wrong file can take

_NEEDED = ("baseMVA", *COLUMNS)
_INDICES = {name: i for names in COLUMNS.values() for i, name in enumerate(names, 1)}
_INDEX_OUTPUTS = {
    "idx_bus": ("PQ", "PV", "REF", "NONE", *COLUMNS["bus"]),
    "idx_gen": COLUMNS["gen"],
    "idx_brch": COLUMNS["branch"],
}
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.\w+)?)([^=]*)=(?!=)\s*(.*)", re.DOTALL)
_HARMLESS = re.compile(r"(define_constants|clc|format|disp|fprintf|warning)\b[^=]*")
_RUNS_CODE = re.compile(r"\b(eval|evalc|evalin|feval|assignin|run)\b")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch")
_WOULD_RUN = (
    "this statement may change the data, and rpd never runs a file. Put its effect into the "
    "tables, or load the case in MATPOWER and write it out with savecase."
)


def read_m(path: PathLike) -> MatpowerCase:
    return parse_m(read_text(path), str(path))


def parse_m(text: str, name: str) -> MatpowerCase:
    """The case in the text of a .m file."""
    code, strings = strip_comments(text)
    script = _Script(strings)
    for count, (line, statement) in enumerate(statements(code, name)):
        try:
            if count >= MAX_STATEMENTS:
                raise Unreadable(f"the limit is {MAX_STATEMENTS:,} statements. Use whole tables.")
            if not script.take(statement, line):
                break
        except Unreadable as error:
            raise InputError(f"{name}, line {line + error.lines_down}: {error}") from None
    fields, lines = script.fields(script.values), script.fields(script.lines)
    return _case(name, fields, script.bus_names, lines, struct=bool(script.prefix))


class _Script:
    """What the statements read so far have defined."""

    def __init__(self, strings: list[str]) -> None:
        self.strings = strings
        self.prefix = "mpc."
        self.values: dict[str, Any] = dict(_INDICES)
        self.lines: dict[str, list[int]] = {}
        self.bus_names: list[str] = []
        self.started = False
        self.power_factor = np.nan
        self.blocks: list[bool | None] = []
        """For each open block: is this part taken? None where no part is."""

    def fields(self, found: dict[str, Any]) -> dict[str, Any]:
        return {
            k.removeprefix(self.prefix): v for k, v in found.items() if k.startswith(self.prefix)
        }

    def take(self, statement: str, line: int) -> bool:
        """Read one statement. False means that the case ends here."""
        word = re.split(r"\W", statement[:20])[0]
        first, self.started = not self.started, True
        if word in _ENDS:
            if not self.blocks:
                return False
            self.blocks.pop()
        elif word in ("else", "elseif") and self.blocks:
            if self.blocks[-1] is False:
                self.blocks[-1] = word == "else" or self._holds(statement[len(word) :])
                return statement == "else" or word == "elseif" or self._after_else(statement, line)
            self.blocks[-1] = None
            if re.match(r"else\s+if\b", statement):
                self.blocks.append(None)
        elif self.blocks and not self.blocks[-1]:
            if word in _BLOCKS:
                self.blocks.append(None)
        elif word == "if":
            self.blocks.append(self._holds(statement[2:]))
        elif word == "function" and first:
            # Version 1 returns the tables one by one, and version 2 in a struct of any name.
            output = re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statement)
            self.prefix = f"{output[1]}." if output else "" if "baseMVA" in statement else "mpc."
        elif word in ("function", "return"):
            return False
        elif word in _BLOCKS or _RUNS_CODE.search(statement[:2000]):
            raise Unreadable(_WOULD_RUN)
        elif assignment := _ASSIGNMENT.fullmatch(statement):
            down = statement.count("\v", 0, assignment.start(3))
            self._assign(assignment[1], assignment[2].strip(), assignment[3], line, down)
        elif indices := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(\(\))?", statement):
            self._name_columns(indices[1].replace(",", " ").split(), indices[2])
        elif word == "clear" and not self.lines:
            pass
        elif not _HARMLESS.fullmatch(statement):
            raise Unreadable(_WOULD_RUN)
        return True

    def _after_else(self, statement: str, line: int) -> bool:
        rest = statement.removeprefix("else").strip()
        if rest.startswith("else"):
            raise Unreadable(_WOULD_RUN)
        return self.take(rest, line)

    def _holds(self, condition: str) -> bool:
        try:
            return bool(scalar(condition, self.values))
        except Unreadable:
            raise Unreadable(_WOULD_RUN) from None

    def _name_columns(self, names: list[str], function: str) -> None:
        # These functions give their values by position, whatever the names are.
        meanings = dict(zip(names, _INDEX_OUTPUTS.get(function, ()), strict=False))
        for name in names:
            self.values.pop(name, None)
            if meanings.get(name) in _INDICES:
                self.values[name] = _INDICES[meanings[name]]

    def _assign(self, target: str, part: str, value: str, line: int, down: int) -> None:
        field = target.removeprefix(self.prefix) if target.startswith(self.prefix) else None
        if f"{target}." == self.prefix:
            if part or self.lines or not re.fullmatch(r"struct(\(\))?|\[\s*\]", value):
                raise Unreadable(_WOULD_RUN)
        elif field == "bus_name":
            quoted = [] if part else re.findall(r'"(\d{1,9})"', value)
            self.bus_names = [self.strings[int(i)] for i in quoted if int(i) < len(self.strings)]
        elif part and field in _NEEDED:
            self._convert(target, part, value)
        else:
            try:
                if part:
                    raise Unreadable(_WOULD_RUN)
                self._define(target, value, line + down)
            except Unreadable as error:
                if field in _NEEDED:
                    raise Unreadable(str(error), error.lines_down + down) from None
                # It matters only if the data comes to depend on it, which is then refused.
                self.values[target] = "unknown"

    def _define(self, target: str, value: str, line: int) -> None:
        if value.startswith("[") and value.endswith("]"):
            self.values[target], down = matrix(value[1:-1], self.values)
            self.lines[target] = [line + offset for offset in down]
        elif value in self.lines and isinstance(self.values[value], np.ndarray):
            self.values[target], self.lines[target] = self.values[value], self.lines[value]
        elif target.removeprefix(self.prefix) in COLUMNS:
            raise Unreadable(_WOULD_RUN)
        else:
            self.lines.pop(target, None)
            self.values[target] = scalar(value, self.values)

    def _convert(self, target: str, part: str, value: str) -> None:
        """Apply `table(:, columns) = table(:, columns) * factor`, if it is a change of units."""
        whole = r"\(\s*:\s*,\s*(\[[\w\s,]*\]|\w+|\w+:\w+)\s*\)"
        left, right = re.fullmatch(whole, part), re.search(re.escape(target) + whole, value)
        if not (left and right):
            raise Unreadable(_WOULD_RUN)
        name = target.removeprefix(self.prefix)
        expression = value.replace(right[0], " _x ", 1)
        try:
            written, read = self._columns(left[1]), self._columns(right[1])
            zero, factor, three = evaluate(expression, self.values | {"_x": [0.0, 1.0, 3.0]})
            customary = (
                zero == 0
                and _same(three, 3 * factor)
                and self._customary(
                    [COLUMNS[name][i] for i in written], [COLUMNS[name][i] for i in read], factor
                )
            )
            if customary:
                table = self.values[target] = np.array(self.values[target])
                table[:, written] = evaluate(expression, self.values | {"_x": table[:, read]})
        except (Unreadable, LookupError, ValueError, TypeError):
            customary = False
        if not customary:
            raise Unreadable(_WOULD_RUN)

    def _columns(self, text: str) -> list[int]:
        numbers = [scalar(word, self.values) for word in re.findall(r"\w+", text)]
        if not numbers or not all(n.is_integer() and 1 <= n <= 30 for n in numbers):
            raise ValueError
        columns = [int(n) - 1 for n in numbers]
        return list(range(columns[0], columns[1] + 1)) if ":" in text else columns

    def _customary(self, written: list[str], read: list[str], factor: float) -> bool:
        if (written, read) == (["QD"], ["PD"]) and 0 <= factor < 1:
            self.power_factor = np.sqrt(1 - factor**2)
            return True
        if written != read:
            return False
        if written == ["PD"] and _same(factor, self.power_factor):
            return True
        if set(written) <= {"PD", "QD", "GS", "BS", "PG", "QG", "QMAX", "QMIN", "PMAX", "PMIN"}:
            return _same(factor, 1e-3)
        base_kv = self.values[f"{self.prefix}bus"][:, _INDICES["BASE_KV"] - 1]
        with np.errstate(all="ignore"):
            per_ohm = self.values[f"{self.prefix}baseMVA"] / base_kv**2
        return set(written) <= {"BR_R", "BR_X"} and _same(factor, per_ohm)


def _same(value: float, candidates: Any) -> bool:
    return bool(np.isclose(candidates, value, rtol=1e-9, atol=0).any())


def read_mat(path: PathLike) -> MatpowerCase:
    """The case in a .mat file: a struct of any name, or the tables as variables."""
    content = read_variables(path)
    cases = {key: v for key, v in content.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1:
        raise InputError(f"{path} holds several cases ({', '.join(cases)}). Save one by itself.")
    fields = next(iter(cases.values()), content)
    if "userfcn" in fields and "dcline" in fields:
        raise InputError(
            f"{path}: DC lines are switched on by a callback, which rpd does not run. "
            "Enter each as two generators."
        )
    cells = fields.get("bus_name")
    rows = [c if isinstance(c, list) else [c] for c in cells] if isinstance(cells, list) else []
    return _case(
        str(path), fields, ["".join(map(str, row)) for row in rows], {}, struct=bool(cases)
    )


def _case(
    name: str,
    fields: dict[str, Any],
    bus_names: list[str],
    lines: dict[str, list[int]],
    *,
    struct: bool,
) -> MatpowerCase:
    tables = {}
    for field in _NEEDED:
        if field not in fields:
            raise InputError(
                f"{name} does not define '{field}'. A MATPOWER case needs {', '.join(_NEEDED)}."
            )
        table = np.atleast_2d("a cell" if isinstance(fields[field], list) else fields[field])
        scalar_needed = field == "baseMVA"
        if table.dtype.kind not in "iuf" or table.ndim > 2 or (scalar_needed and table.size != 1):
            shape = "a number" if scalar_needed else "a matrix of real numbers"
            raise InputError(f"{name}: '{field}' is not {shape}. Correct it.")
        tables[field] = table.astype(float)
    if has_rows(fields, "bus3p"):
        raise InputError(
            f"{name} has three-phase data (bus3p). Give a balanced, single-phase case."
        )
    conductance = branch_conductance(fields, len(tables["branch"]))
    case = MatpowerCase(
        name=name,
        base_mva=tables.pop("baseMVA").item(),
        tables=tables,
        bus_names=[n.strip() for n in bus_names] if len(bus_names) == len(tables["bus"]) else [],
        lines=lines,
        notes=unused_notes(fields, tables, struct=struct),
        branch_g=0.0 if conductance is None else conductance,
        gencost=fields.get("gencost"),
    )
    check_case(case)
    return case
