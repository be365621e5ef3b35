"""Tables as LaTeX."""

from rpd.core.formatting import Table, columns_of, harmless

_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after \\, these would be read as its arguments
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def escape(text: object) -> str:
    return harmless(text).translate(_ESCAPES)


def latex_table(table: Table) -> str:
    """A floating table that needs no package. The title and the note are its caption."""
    columns = columns_of(table, len(table.frame))
    rows = zip(*([column.name, *column.cells] for column in columns), strict=True)
    header, *body = (" & ".join(map(escape, row)) + r" \\" for row in rows)
    alignment = "".join("r" if column.numeric else "l" for column in columns)
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escape(f'{table.title}. {table.note}'.strip())}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\hline", header, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
