"""A pandapower net as a MATPOWER file."""

import re
from collections.abc import Sequence

from rpd.io.matpower_format import COLUMNS, MatpowerCase


def case_text(case: MatpowerCase, comments: Sequence[str]) -> str:
    """The text of a .m file, with every number at full precision."""
    function = re.sub(r"\W", "_", case.name, flags=re.ASCII)
    lines = [f"function mpc = {function}", *(f"% {_one_line(c)}".rstrip() for c in comments)]
    lines += ["", "mpc.version = '2';", f"mpc.baseMVA = {_number(case.base_mva)};"]
    for table, columns in COLUMNS.items():
        lines += ["", "%\t" + "\t".join(columns), f"mpc.{table} = ["]
        lines += ["\t" + "\t".join(map(_number, row)) + ";" for row in case.tables[table].tolist()]
        lines.append("];")
    if case.bus_names:
        quoted = (_one_line(name).replace("'", "''") for name in case.bus_names)
        lines += ["", "mpc.bus_name = {", *(f"\t'{name}';" for name in quoted), "};"]
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0").replace("inf", "Inf")


def _one_line(text: str) -> str:
    """A line break in a user's text would turn the rest of it into code."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
