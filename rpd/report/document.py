"""The contents of result.json, and the typed result rebuilt from them."""

import math
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from importlib import import_module, metadata
from importlib.util import find_spec
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import pandas as pd

from rpd import __version__
from rpd.core.result import Result, plain, tables_of
from rpd.errors import InputError
from rpd.io.documents import FORMAT_VERSION
from rpd.report.page import page_of

_PACKAGES = ("pandapower", "numpy", "scipy", "pandas", "numba", "casadi", "clarabel")
_COLUMN_TYPES = {"f": "number", "i": "integer", "u": "integer", "b": "boolean"}


def answer_document(result: Result) -> dict[str, Any]:
    """What --json prints."""
    return {"format_version": FORMAT_VERSION} | result.to_dict()


def full_document(result: Result) -> dict[str, Any]:
    """The answer with all else that its report is drawn from."""
    columns = {
        name: {
            str(key): _COLUMN_TYPES.get(kind.kind, "other") for key, kind in frame.dtypes.items()
        }
        for name, frame in tables_of(result).items()
    }
    extras = {"versions": _versions(), "table_columns": columns, "network": plain(result.network)}
    return answer_document(result) | extras


def _versions() -> dict[str, str]:
    versions = {"rpd": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _PACKAGES}


def result_from(document: dict[str, Any], source: object) -> Result:
    """The result that a document holds. `source` names the file in errors."""
    kind = document["kind"]
    module = f"rpd.report.pages.{kind}"
    if not kind.isidentifier() or kind.startswith("_") or find_spec(module) is None:
        raise InputError(f"{source}: results of kind {kind!r} are not known. Try a newer rpd.")
    result_type = get_type_hints(import_module(module).page)["result"]
    try:
        data = {key: value for key, value in document.items() if key != "net"}
        result = _dataclass(result_type, data, document.get("table_columns", {}), "")
        result.summary()
        page_of(result)
    except Exception as error:  # whatever a page trips over in a file edited by hand
        raise damaged(source, error) from error
    return result


def damaged(source: object, error: Exception) -> InputError:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return InputError(f"{source} is damaged ({cause}). Run the study again.")


def _dataclass(kind: Any, data: dict[str, Any], columns: dict[str, Any], place: str) -> Any:
    hints = get_type_hints(kind)
    values = {}
    for f in fields(kind):
        if f.init and f.name in data:
            values[f.name] = _typed(
                data[f.name], hints[f.name], place + f.name, columns.get(f.name)
            )
        elif f.init and f.default is MISSING and f.default_factory is MISSING:
            raise InputError(f"'{place}{f.name}' is missing")
    return kind(**values)


def _typed(value: Any, hint: Any, place: str, columns: Any = None) -> Any:
    """A JSON value as the type that `hint` names."""
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    wrong = InputError(f"'{place}' has the wrong type")
    if origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        for option in sorted(arguments, key=lambda option: option is not type(value)):
            with suppress(InputError):
                return _typed(value, option, place, columns)
        raise wrong
    if origin is float and (value is None or type(value) in (int, float)):
        return math.nan if value is None else value
    if origin in (float, int, bool, str, NoneType):
        if type(value) is not origin and not (origin is int and _is_whole(value)):
            raise wrong
        return value
    if origin is Any or not isinstance(origin, type):
        return value
    if is_dataclass(origin) or issubclass(origin, Mapping):
        if not isinstance(value, dict):
            raise wrong
        if is_dataclass(origin):
            return _dataclass(origin, value, {}, f"{place}.")
        key_hint, item_hint = arguments or (str, Any)
        as_key = key_hint if key_hint in (int, float) else str
        return {as_key(k): _typed(item, item_hint, f"{place}.{k}") for k, item in value.items()}
    if origin not in (list, tuple, pd.DataFrame):
        return value
    if not isinstance(value, list):
        raise wrong
    if origin is pd.DataFrame:
        if not all(isinstance(row, dict) for row in value):
            raise wrong
        return _frame(value, columns, place)
    item_hint = arguments[0] if arguments else Any
    items = [_typed(item, item_hint, place) for item in value]
    return tuple(items) if origin is tuple else items


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer()


def _frame(rows: list[dict[str, Any]], types: dict[str, str] | None, place: str) -> pd.DataFrame:
    if types is None:  # the output of --json
        frame = pd.DataFrame(rows)
        return frame.astype({name: float for name in frame if frame[name].isna().all()})
    columns = {}
    for name, kind in types.items():
        try:
            values = [row[name] for row in rows]
            gaps = None in values
            dtype = {
                "number": "float64",
                "integer": "Int64" if gaps else "int64",
                "boolean": "boolean" if gaps else "bool",
            }.get(kind, "object")
            columns[name] = pd.Series(values, dtype=dtype)
        except (KeyError, ValueError, TypeError):
            raise InputError(f"column '{name}' of '{place}' has a missing or wrong value") from None
    return pd.DataFrame(columns)
