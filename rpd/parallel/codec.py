"""Finished items as JSON, bit for bit. Unlike a pickle, reading one imports and calls nothing."""

import base64
import sys
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any

import numpy as np

from rpd.core.notes import Info


def encode(value: Any) -> Any:
    """`value` in JSON types: a scalar, or a list that starts with a tag. May raise TypeError."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in (list, tuple):
        return [kind.__name__, [encode(item) for item in value]]
    if kind is dict:
        return ["dict", [[encode(key), encode(item)] for key, item in value.items()]]
    if kind is Info:
        return ["info", str(value)]
    if kind is complex:
        return ["complex", value.real, value.imag]
    if isinstance(value, np.generic):
        return ["scalar", encode(np.asarray(value))]
    if kind is np.ndarray and value.dtype.kind not in "OV":  # neither objects nor records
        return ["array", value.shape, value.dtype.str, base64.b64encode(value.tobytes()).decode()]
    if is_dataclass(kind) and "." not in kind.__qualname__:
        items = {field.name: encode(getattr(value, field.name)) for field in fields(kind)}
        return ["dataclass", [kind.__module__, kind.__name__], items]
    raise TypeError(f"a {kind.__qualname__} cannot be saved")


def decode(data: Any) -> Any:
    """The value that `encode` was given."""
    match data:
        case None | bool() | int() | float() | str():
            return data
        case ["list", items]:
            return list(map(decode, items))
        case ["tuple", items]:
            return tuple(map(decode, items))
        case ["dict", pairs]:
            return {decode(key): decode(item) for key, item in pairs}
        case ["info", str(text)]:
            return Info(text)
        case ["complex", real, imag]:
            return complex(real, imag)
        case ["scalar", array]:
            return decode(array)[()]
        case ["array", shape, str(dtype), text]:  # frombuffer refuses to make objects
            return np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
        case ["dataclass", [module, name], dict(items)]:
            kind = _dataclass(module.partition(".")[0], name, frozenset(items))
            value: Any = object.__new__(kind)
            for key, item in items.items():
                object.__setattr__(value, key, decode(item))
            return value
    raise ValueError("not a saved value")


@cache
def _dataclass(package: str, name: str, field_names: frozenset[str]) -> type:
    """The package's loaded dataclass with these fields. It may have moved, changed its name, or
    gained fields with defaults."""
    found = {
        kind
        for path, module in list(sys.modules.items())
        if path.partition(".")[0] == package
        for kind in list(vars(module).values())
        if isinstance(kind, type) and is_dataclass(kind)
        if {f.name for f in fields(kind) if f.name in field_names or f.default is MISSING}
        == field_names
    }
    if len(found) > 1:
        found = {kind for kind in found if kind.__name__ == name}
    if len(found) != 1:
        raise ValueError("not a known class")
    return found.pop()
