"""The networks and set-ups that come with rpd."""

import re
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

# A wheel carries the data inside the package; a checkout keeps it at the top.
DATA: Path = (
    _PACKAGE / "networks" if (_PACKAGE / "networks").is_dir() else _PACKAGE.parent / "networks"
)


def bundled() -> dict[str, Path]:
    """Each bundled case's file by name, in natural order (ieee57 before ieee118)."""
    paths = [path for path in DATA.iterdir() if path.suffix in (".m", ".toml")]
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.stem))
    return {path.stem: path for path in paths}
