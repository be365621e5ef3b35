"""As much of MATLAB's syntax as case files use: statements, matrices and scalar arithmetic.

Nothing is executed. What cannot be read raises Unreadable, and the caller names the line.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rpd.core.arrays import Floats
from rpd.errors import InputError

# Stands for a continued line end, so that it is white space and lines can still be counted.
_CONTINUED = "\v"
_TEXT_OR_COMMENT = re.compile(
    r"""'(?<![\w)\]}.']')(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+"|%.*|\#.*|\.\.\..*\n?"""
)
_BRACKET = re.compile(r"[\[\](){}]")
_BRACKET_OR_END = re.compile(r"[\[\](){};,\n]")
_CLOSING = {"[": "]", "(": ")", "{": "}"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin")}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1.0, "false": 0.0}


class Unreadable(Exception):
    """The cause, and how many lines into the statement it lies."""

    def __init__(self, cause: str, lines_down: int = 0) -> None:
        super().__init__(cause)
        self.lines_down = lines_down


def strip_comments(text: str) -> tuple[str, list[str]]:
    """The code, with its n-th string replaced by "n", and those strings. Lines keep their place."""
    text = text.replace(_CONTINUED, " ")
    if "%{" in text or "#{" in text:
        lines, depth = text.split("\n"), 0
        for i, line in enumerate(lines):
            depth += line.strip() in ("%{", "#{")
            if depth:
                lines[i] = ""
                depth -= line.strip() in ("%}", "#}")
        text = "\n".join(lines)
    strings: list[str] = []

    def replace(found: re.Match[str]) -> str:
        first = found[0][0]
        if first in "'\"":
            strings.append(found[0][1:-1].replace(2 * first, first))
            return f'"{len(strings) - 1}"'
        return _CONTINUED if first == "." else ""

    return _TEXT_OR_COMMENT.sub(replace, text), strings


def statements(code: str, name: str) -> Iterator[tuple[int, str]]:
    """Each statement with the number of its first line."""
    code += "\n"
    line, start, position = 1, 0, 0
    opened: list[re.Match[str]] = []

    def unmatched(bracket: re.Match[str]) -> InputError:
        at = line + _line_ends(code[start : bracket.start()])
        return InputError(
            f"{name}, line {at}: this '{bracket[0]}' has no partner. "
            "Add it, or check that the file is not cut short."
        )

    while found := (_BRACKET if opened else _BRACKET_OR_END).search(code, position):
        position = found.end()
        if found[0] in _CLOSING:
            opened.append(found)
        elif found[0] in ")]}":
            if not opened or _CLOSING[opened.pop()[0]] != found[0]:
                raise unmatched(found)
        else:
            raw = code[start : found.start()]
            if statement := raw.strip():
                yield line + _line_ends(raw[: len(raw) - len(raw.lstrip())]), statement
            line += _line_ends(code[start:position])
            start = position
    if opened:
        raise unmatched(opened[0])


def _line_ends(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def matrix(body: str, names: Mapping[str, Any]) -> tuple[Floats, list[int]]:
    """The matrix written between [ and ], and how many lines down each row starts."""
    rows: list[list[float]] = []
    lines: list[int] = []
    down = 0
    # Python reads 1_0 as ten; MATLAB does not read it at all.
    for found in re.finditer(r"(?<![\w.])[\d.]+_\w*", body) if "_" in body else ():
        raise Unreadable(
            f"'{found[0]}' is not a number. Correct it.", _line_ends(body[: found.start()])
        )
    for line in body.split("\n"):
        for row in line.split(";"):
            if cells := row.replace(",", " ").split():
                try:
                    rows.append(list(map(float, cells)))
                except ValueError:
                    rows.append(_computed_row(row, names, down))
                lines.append(down)
            down += row.count(_CONTINUED)
        down += 1
    if not rows:
        return np.zeros((0, 0)), []
    widths = np.array([len(row) for row in rows])
    usual = np.bincount(widths).argmax()
    for i in np.flatnonzero(widths != usual)[:1]:
        raise Unreadable(
            f"this row has {widths[i]} values where the others have {usual}. Correct it.", lines[i]
        )
    return np.array(rows), lines


def _computed_row(row: str, names: Mapping[str, Any], down: int) -> list[float]:
    # In a matrix, 1 - 2 is one element and 1 -2 is two.
    row = re.sub(r" ?([*/^]|[-+](?= )) ?", r"\1", " ".join(row.split()))
    values = []
    for cell in row.replace("( ", "(").replace(" )", ")").replace(",", " ").split():
        try:
            values.append(float(cell))
        except ValueError:
            try:
                values.append(scalar(cell, names))
            except Unreadable:
                shown = "a text" if '"' in cell else f"'{cell[:40]}'"
                raise Unreadable(f"{shown} is not a number. Correct it.", down) from None
    return values


def scalar(expression: str, names: Mapping[str, Any]) -> float:
    value = evaluate(expression, names)
    if np.size(value) != 1:
        raise Unreadable("a single number is needed here. Correct it.")
    return float(np.ravel(value)[0])


def evaluate(expression: str, names: Mapping[str, Any]) -> Any:
    """The value of arithmetic on numbers, `names`, and single entries of matrices in `names`."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name() | ast.Attribute():
                name = ast.unparse(node)
                return np.asarray(names[name] if name in names else _CONSTANTS[name], dtype=float)
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](value(operand))
            # MATLAB and Python group a^b^c differently, so it is not accepted.
            case ast.BinOp(left, op, right) if not (
                isinstance(op, ast.Pow) and "**" in ast.unparse(right)
            ):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(ast.Name(function), [argument], []):
                return _FUNCTIONS[function](value(argument))
            case ast.Call(table, [row, column], []):
                i, j = float(value(row)), float(value(column))
                if i.is_integer() and j.is_integer() and min(i, j) >= 1:
                    return value(table)[int(i) - 1, int(j) - 1]
        raise ValueError

    source = re.sub(r"\.(?=[*/^])", "", " ".join(expression.split()))
    source = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", source)
    try:
        if len(source) > 500 or not re.fullmatch(r"[\w .,+\-*/^()]+", source) or "**" in source:
            raise ValueError
        with np.errstate(all="ignore"):
            return value(ast.parse(source.replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise Unreadable(
            "this value cannot be worked out without running the file. Write it as a number."
        ) from None
