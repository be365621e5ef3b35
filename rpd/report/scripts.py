"""The scripts that a report holds: its own, and two libraries from their installed packages."""

import base64
import hashlib
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

_OWN = ("elements", "filters", "figure", "map", "finder", "export", "tables", "report")


class Script(NamedTuple):
    text: str
    """Safe inside a script element."""
    digest: str
    """By which the page's Content-Security-Policy lets it run, and nothing else."""
    module: bool


@cache
def plotly_script() -> Script:
    return _script(_packaged("plotly", "package_data/plotly.min.js"), module=False)


@cache
def datatables_script() -> Script:
    """itables ships it as a module. An inline one cannot be imported, so it sets a global."""
    text = _packaged("itables", "html/dt_bundle.js")
    exported = re.findall(r"([\w$]+) as default\b", text[text.rindex("export{") :])[0]
    return _script(f"{text}\nwindow.DataTable = {exported};\n", module=True)


@cache
def own_script() -> Script:
    folder = Path(__file__).with_name("js")
    return _script(
        "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _OWN), module=True
    )


def _packaged(package: str, path: str) -> str:
    """Without importing the package, which would take longer than the whole report."""
    spec = find_spec(package)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"Reports need the package {package}. Install it.", name=package)
    return (Path(spec.origin).parent / path).read_text("utf-8")


def _script(text: str, *, module: bool) -> Script:
    # The tag occurs in strings and patterns only, where the escape means the same.
    text = re.sub(r"<(?=/?script)", r"\\x3C", text, flags=re.IGNORECASE)
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return Script(text, f"'sha256-{digest}'", module)
