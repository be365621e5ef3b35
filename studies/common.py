"""What the study scripts share: their arguments, their tables and their figures."""

import argparse
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd


def run(main: Callable[[Path, bool], None]) -> None:
    """Call a study's `main(out, quick)` with the arguments of the command line."""
    parser = argparse.ArgumentParser(description=sys.modules[main.__module__].__doc__)
    default = Path("results") / Path(sys.argv[0]).stem
    parser.add_argument("--out", type=Path, default=default, metavar="DIR", help="for the figures")
    parser.add_argument("--quick", action="store_true", help="a short trial, not the real figures")
    arguments = parser.parse_args()
    main(arguments.out, arguments.quick)


def print_table(
    title: str, rows: pd.DataFrame | Iterable[Mapping[str, Any]], decimals: int = 4
) -> None:
    """Print a Markdown table under a heading. Floats get `decimals` places."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:z.{decimals}f}" if isinstance(value, float) else str(value)

    frame = pd.DataFrame(rows, dtype=object)
    lines = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    print(f"### {title}\n")
    print(*(f"| {' | '.join(map(text, line))} |" for line in lines), "", sep="\n")


def save_figure(figure: Any, out: Path, name: str) -> None:
    """Save a matplotlib figure, such as a result's `plot()`, as out/name.png."""
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=110)
