"""A study's inputs in a form that can be saved, and what has changed between two of them."""

import hashlib
import json
import os
from collections.abc import Collection, KeysView, Mapping, ValuesView
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.result import plain

_LONG = 1000  # rows, from which a table of profiles is hashed without being written out
_OF_A_CASE = ("regulate", "slack", "fixed", "exchanges", "generation")


def describe(fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    """In JSON types. An input that names a file also counts by that file's contents."""
    inputs = {name: plain(_brief(value)) for name, value in fingerprint.items()}
    for name, value in list(inputs.items()):
        if isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113 (any text is safe)
            with suppress(OSError), Path(value).open("rb") as file:
                inputs[f"the contents of {name}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return inputs


def table_digests(arguments: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each argument that holds data, which `inputs` knows only by its type."""
    data = {name: _data_in(value) for name, value in arguments.items()}
    return {name: digest(json.dumps(plain(own))) for name, own in data.items() if own}


def _data_in(value: Any) -> list[Any]:
    """The tables and other collections in an argument, at any depth. A net counts elsewhere."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return [_brief(pd.DataFrame(value))]
    if isinstance(value, np.ndarray | range):
        return [plain(value)]
    if isinstance(value, set | frozenset):
        return [sorted(map(str, value))]
    if isinstance(value, pd.Index | KeysView | ValuesView):
        return [plain([*value])]
    if isinstance(value, Mapping) and not _is_net(value):
        return [[key, _data_in(item) or plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [part for item in value for part in _data_in(item)]
    return []


def changes(
    saved: Mapping[str, Any], now: Mapping[str, Any], defaulted: Collection[str]
) -> dict[str, str]:
    """Each input that differs, in words. An option that is new, and `defaulted`, does not."""
    return {
        name: _change(name, saved.get(name), now.get(name))
        for name in {**saved, **now}
        if name in saved or name not in defaulted
        if _without_notes(saved.get(name)) != _without_notes(now.get(name))
    }


def is_of_first_release(saved: Mapping[str, Any]) -> bool:
    """Two releases call themselves 0.1.0. Only the first saved a case's notes."""
    return any(_without_notes(value) != value for value in saved.values())


def _brief(value: Any) -> Any:
    """A table, a pandapower net or a case as a digest of its data; anything else as it is."""
    net = getattr(value, "net", None)
    if isinstance(net, dict):
        always = [value.name, _brief(value.ignore), value.post_outage]
        stated = {name: _brief(own) for name in _OF_A_CASE if (own := getattr(value, name))}
        return [*always, stated, _brief(net)] if stated else [*always, _brief(net)]
    if isinstance(value, pd.DataFrame):
        if len(value) < _LONG or value.dtypes.eq(object).sum() > 1:
            return digest(value.to_csv())
        return [_brief(pd.util.hash_pandas_object(value).to_numpy()), plain(list(value.columns))]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if (
        isinstance(value, dict)
        and value
        and all(isinstance(v, pd.DataFrame) for v in value.values())
    ):
        return {name: _brief(table) for name, table in value.items()}
    if _is_net(value):
        given = {
            name: _brief(item)
            for name, item in value.items()
            if not name.startswith(("_", "res_", "converged"))
        }
        return digest(json.dumps(plain(given), sort_keys=True))
    return sorted(value) if isinstance(value, set | frozenset) else value


def _is_net(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("bus"), pd.DataFrame)


def _without_notes(value: Any) -> Any:
    """The first release saved a case's notes too. They change no result."""
    match value:
        case [str(name), list(ignore), dict(limits), list(), list(), str(net)]:
            return [name, ignore, limits, net]
    return value


def _change(name: str, before: Any, now: Any) -> str:
    brief = max(len(repr(before)), len(repr(now))) <= 40
    return f"{name} was {before!r} and is now {now!r}" if brief else f"{name} changed"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
