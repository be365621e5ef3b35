"""JSON files, and the saved results among them."""

import json
import os
from collections import Counter
from pathlib import Path
from typing import Any, TypeGuard

from rpd.errors import InputError
from rpd.io.text import PathLike, read_text

FORMAT_VERSION = 1
MAX_NESTING = 64  # far deeper than real files, and well within Python's recursion limit


def read_json(path: PathLike) -> Any:
    """The value in a JSON file."""
    return parse_json(read_text(path), str(path))


def parse_json(text: str, name: str) -> Any:
    """The value in JSON `text`. `name` says in an error where it came from."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            key = next(key for key, count in Counter(k for k, _ in pairs).items() if count > 1)
            raise InputError(f"{name}: the key '{key}' is given twice. Remove one.")
        return found

    too_deep = InputError(
        f"{name} is nested more than {MAX_NESTING} levels deep. Check that it is the right file."
    )
    try:
        value = json.loads(text, object_pairs_hook=unique)
    except InputError:
        raise
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        cause = getattr(error, "msg", "a number is too long")
        if isinstance(error, json.JSONDecodeError):
            name = f"{name}, line {error.lineno}, column {error.colno}"
        raise InputError(
            f"{name}: not valid JSON ({cause}). Correct it or save it again."
        ) from None
    level = [value]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            if type(parent) in (dict, list)
            for child in (parent.values() if type(parent) is dict else parent)
            if type(child) in (dict, list)
        ]
    if level:
        raise too_deep
    return value


def is_result_path(source: object) -> TypeGuard[PathLike]:
    """Whether this names a result.json or its folder, rather than a table."""
    if not isinstance(source, str | os.PathLike):
        return False
    return Path(source).suffix.lower() == ".json" or os.path.isdir(source)  # noqa: PTH112


def read_result(path: PathLike) -> dict[str, Any]:
    """A saved result: `path` is a result.json, or the folder that holds one."""
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on some bad names)
        path = Path(path) / "result.json"
    document = read_json(path)
    if not isinstance(document, dict) or not isinstance(document.get("kind"), str):
        raise InputError(f"{path} is not a result of rpd. Give a result.json written by --out.")
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(
            f"{path} has no valid format_version. Give a result.json written by --out."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release of rpd reads up to "
            f"{FORMAT_VERSION}. Upgrade rpd to open it."
        )
    return document
