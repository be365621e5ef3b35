"""The lines of a UCTE-DEF file, checked: pandapower's parser names no line when it fails."""

import math
import re
from dataclasses import dataclass

from rpd.errors import InputError
from rpd.io.converted.remarks import Remarks

# For each block: its numbers with their first and last column. A star marks those that it needs.
_NUMBERS = {
    "N": "status 23 23, type* 25 25, voltage 27 32, p_load 34 40, q_load 42 48, p_gen 50 56, "
    "q_gen 58 64, min_p 66 72, max_p 74 80, min_q 82 88, max_q 90 96",
    "L": "status* 21 21, R* 23 28, X* 30 35, B 37 44, I 46 51",
    "T": "status* 21 21, U1* 23 27, U2* 29 33, S 35 39, R* 41 46, X* 48 53, B 55 62, G 64 69, "
    "I 71 76",
    "R": "du 21 25, n 27 28, tap 30 32, U 34 38, angle_du 40 44, theta 46 50, angle_n 52 53, "
    "angle_tap 55 57, P 59 63",
    "TT": "tap* 23 25, R* 27 32, X* 34 39, du* 41 45, alpha 47 51",
}
_FIELDS = {
    block: [(name, int(first), int(last)) for name, first, last in map(str.split, spec.split(","))]
    for block, spec in _NUMBERS.items()
}
_CODES = {
    ("N", "type"): (0, 1, 2, 3),
    ("L", "status"): (0, 1, 2, 7, 8, 9),
    ("T", "status"): (0, 1, 8, 9),
}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9])?")
_NAMES = {"N": slice(9, 21), "L": slice(52, 64), "T": slice(77, 89)}


@dataclass(frozen=True)
class Record:
    place: str
    block: str
    text: str
    values: dict[str, float]
    """NaN where a field is blank."""
    country: str

    @property
    def nodes(self) -> tuple[str, ...]:
        codes = (self.text[:8],) if self.block == "N" else (self.text[:8], self.text[9:17])
        return tuple(code.rstrip() for code in codes)

    @property
    def key(self) -> str:
        """A node's code, or a branch's nodes and order code."""
        return " ".join(self.nodes if self.block == "N" else (*self.nodes, self.text[18:19]))

    @property
    def name(self) -> str:
        return self.text[_NAMES[self.block]].strip()

    def get(self, name: str) -> float:
        """A blank counts as 0."""
        return 0.0 if math.isnan(self.values[name]) else self.values[name]

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.place}: {complaint}")


def read_records(text: str, name: str, remarks: Remarks) -> dict[str, list[Record]]:
    blocks: dict[str, list[Record]] = {block: [] for block in _NUMBERS}
    block, country = "", ""
    for number, line in enumerate(text.split("\n"), 1):
        place = f"{name}, line {number}"
        if not line.strip():
            continue
        if line.startswith("##Z"):
            block, country = "N", line[3:].strip()
        elif line.startswith("##"):
            block = "C" if line.startswith("##C") else "".join(line[2:].split()[:1])
            if block not in (*blocks, "C", "E"):
                raise InputError(f"{place}: '{line[:20]}' is no block of UCTE-DEF. Remove it.")
        elif not block:
            raise InputError(f"{place}: a UCTE-DEF file starts with ##C. Is it the right file?")
        elif block == "E":
            remarks.add("The scheduled exchanges (##E) are not enforced: {}.", line[:5])
        elif block != "C":
            blocks[block].append(Record(place, block, line, _values(line, block, place), country))
    if not blocks["N"] or not (blocks["L"] or blocks["T"]):
        lacking = "branches (##L, ##T)" if blocks["N"] else "nodes (##N)"
        raise InputError(f"{name} has no {lacking}. Is it cut off? Export or copy it again.")
    if block in _NUMBERS and line.strip() and not line.startswith("##"):
        remarks.add("{} has no line end: check that the file is not cut off.", place)
    _check_names(blocks)
    return blocks


def _values(line: str, block: str, place: str) -> dict[str, float]:
    values = {}
    for starred, first, last in _FIELDS[block]:
        name, given = starred.rstrip("*"), line[first - 1 : last].strip()
        where = f"{place}: {name} (columns {first} to {last})"
        if line[first - 2 : first - 1].strip() or line[last : last + 1].strip():
            raise InputError(f"{where} runs over its columns. Each field has a fixed place.")
        if not given and starred.endswith("*"):
            raise InputError(f"{where} is blank. Is the line cut off? Complete it.")
        if given and not _NUMBER.fullmatch(given):
            raise InputError(f"{where} is '{given}', which is no number. Correct it.")
        values[name] = float(given) if given else math.nan
        if (codes := _CODES.get((block, name))) and values[name] not in codes:
            raise InputError(f"{where} is {given}. Give one of {', '.join(map(str, codes))}.")
    return values


def _check_names(blocks: dict[str, list[Record]]) -> None:
    known: dict[str, set[str]] = {block: set() for block in blocks}
    for block, records in blocks.items():
        for record in records:
            if record.key in known[block] and block != "TT":
                raise record.error(f"'{record.key}' is given twice. Remove or rename one.")
            known[block].add(record.key)
            if block == "N" and not re.fullmatch("[0-9A-Z]", record.text[6:7]):
                raise record.error(
                    "the 7th character of a node's code must give its voltage level."
                )
            if unknown := [node for node in record.nodes if node not in known["N"]]:
                raise record.error(
                    f"there is no node '{unknown[0]}'. Add it to ##N, or correct it."
                )
            if block != "N" and len(set(record.nodes)) == 1:
                raise record.error("both ends are at one node. Correct or remove it.")
            if block in ("R", "TT") and record.key not in known["T"]:
                raise record.error(f"there is no transformer '{record.key}'. Correct it.")
