"""Finished items as JSON, bit for bit. Unlike a pickle, reading one imports and calls nothing."""

import base64
import sys
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd

_COLLECTIONS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}


def encode(value: Any) -> Any:
    """`value` in JSON types: a scalar, or a list that starts with a tag. May raise TypeError."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in _COLLECTIONS.values():
        return [kind.__name__, [encode(item) for item in value]]
    if kind is dict:
        return ["dict", [[encode(key), encode(item)] for key, item in value.items()]]
    if kind is complex:
        return ["complex", value.real, value.imag]
    if kind is range:
        return ["range", value.start, value.stop, value.step]
    if value is pd.NA:
        return ["missing"]
    if isinstance(value, np.generic):
        return ["scalar", encode(np.asarray(value))]
    if kind is np.ndarray and value.dtype == object:
        return ["objects", value.shape, [encode(item) for item in value.flat]]
    if kind is np.ndarray and value.dtype.names is None:
        return ["array", value.shape, value.dtype.str, base64.b64encode(value.tobytes()).decode()]
    if kind is pd.Series:
        index = value.index
        labels = range(index.start, index.stop, index.step) if type(index) is pd.RangeIndex else 0
        parts = (value.name, labels or index.tolist(), value.tolist())
        return ["series", str(value.dtype), encode(parts)]
    if kind is pd.DataFrame:
        return ["frame", encode(dict(value.items()))]
    name = [kind.__module__, kind.__qualname__]
    if "<locals>" not in kind.__qualname__:
        if is_dataclass(value):
            return [
                "dataclass",
                name,
                {f.name: encode(getattr(value, f.name)) for f in fields(value)},
            ]
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return ["namedtuple", name, [encode(item) for item in value]]
        if isinstance(value, Enum):
            return ["enum", name, value.name]
    raise TypeError(f"a {kind.__qualname__} cannot be saved")


def decode(data: Any) -> Any:
    """The value that `encode` was given."""
    match data:
        case None | bool() | int() | float() | str():
            return data
        case [tag, list(items)] if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](map(decode, items))
        case ["dict", pairs]:
            return {decode(key): decode(item) for key, item in pairs}
        case ["complex", real, imag]:
            return complex(real, imag)
        case ["range", start, stop, step]:
            return range(start, stop, step)
        case ["missing"]:
            return pd.NA
        case ["scalar", array]:
            return decode(array)[()]
        case ["objects", shape, items]:
            return np.fromiter(map(decode, items), object, len(items)).reshape(shape)
        case ["array", shape, str(dtype), text]:  # frombuffer refuses to make objects
            return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
        case ["series", str(dtype), parts]:
            name, index, values = decode(parts)
            return pd.Series(values, index, dtype, name)
        case ["frame", columns]:
            return pd.DataFrame(decode(columns))
        case ["dataclass", name, dict(items)]:
            kind = _loaded_class(*name)
            if [f.name for f in fields(kind)] == list(items):
                value = object.__new__(kind)
                for key, item in items.items():
                    object.__setattr__(value, key, decode(item))
                return value
        case ["namedtuple", name, items]:
            kind = _loaded_class(*name)
            if len(kind._fields) == len(items):
                return tuple.__new__(kind, map(decode, items))
        case ["enum", name, member]:
            return _loaded_class(*name).__members__[member]
    raise ValueError("not a saved value")


def _loaded_class(module: str, name: str) -> Any:
    found: Any = sys.modules[module]
    for part in name.split("."):
        found = vars(found)[part]
    if not isinstance(found, type):
        raise ValueError("not a class")
    return found
