"""Finished items on disk, so that an interrupted experiment can go on."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpd import __version__
from rpd.core.atomic import write_files
from rpd.core.result import plain
from rpd.errors import InputError, listed
from rpd.parallel.codec import decode, encode

_INPUTS = "inputs.checkpoint.json"
_LONG = 1000  # rows, from which a table of profiles is hashed without being written out
_OF_A_CASE = ("regulate", "slack", "fixed", "exchanges", "generation")
_ITEMS = "*.item.checkpoint.json"


def is_started(folder: Path) -> bool:
    """Whether an experiment has begun in `folder`, and has not been finished."""
    return (folder / _INPUTS).is_file()


def has_items(folder: Path) -> bool:
    return any(folder.glob(_ITEMS))


def remove(folder: Path) -> None:
    """Delete the checkpoint's files, and the folder if nothing else is in it."""
    with suppress(OSError):
        for path in [*folder.glob(_ITEMS), *folder.glob(".*.checkpoint.json.*.new")]:
            path.unlink()
        (folder / _INPUTS).unlink()
        folder.rmdir()


class Checkpoint:
    """The folder of one experiment. A stage names one call of `Pool.map` in it."""

    def __init__(self, folder: Path, fingerprint: Mapping[str, Any], resume: bool) -> None:
        self._folder = folder
        self._resume = resume
        inputs = _describe(fingerprint)
        if resume and (is_started(folder) or has_items(folder)):
            self._check_unchanged(inputs)
            return
        remove(folder)
        try:
            write_files(folder, {_INPUTS: json.dumps(inputs, indent=1).encode()})
        except OSError as error:
            raise InputError(
                f"{folder}: runs cannot be saved here ({error.strerror}). Choose another folder."
            ) from None

    def load(self, stage: str, items: Sequence[Any]) -> dict[int, Any]:
        """The saved results by index. One that is damaged, or of another item, is left out."""
        found = {}
        for index, item in enumerate(items if self._resume else ()):
            with suppress(Exception):
                header, body = (self._folder / _file(stage, index)).read_text("ascii").split("\n")
                if json.loads(header) == _seal(item, body):
                    found[index] = decode(json.loads(body))
        return found

    def save(self, stage: str, index: int, item: Any, result: Any) -> None:
        try:
            body = json.dumps(encode(result))
            text = f"{json.dumps(_seal(item, body))}\n{body}"
            write_files(self._folder, {_file(stage, index): text.encode()}, sync=False)
        except (OSError, TypeError) as error:  # the work itself can still succeed
            warnings.warn(f"Finished items are not saved for resuming: {error}", stacklevel=1)

    def _check_unchanged(self, inputs: dict[str, Any]) -> None:
        try:
            saved = dict(json.loads((self._folder / _INPUTS).read_bytes()))
        except (OSError, ValueError, TypeError, RecursionError):
            raise InputError(
                f"{self._folder / _INPUTS} is missing or damaged, so the saved runs cannot be "
                "used. Start again with --force in place of --resume."
            ) from None
        changes = [
            _change(name, saved.get(name), inputs.get(name))
            for name in saved | inputs
            if _without_notes(saved.get(name)) != _without_notes(inputs.get(name))
        ]
        if changes:
            raise InputError(
                f"{self._folder} holds runs with other inputs: {listed(changes)}. "
                "Give the same inputs, or start again with --force in place of --resume."
            )


def _describe(fingerprint: Mapping[str, Any]) -> dict[str, Any]:
    inputs = {name: plain(_brief(value)) for name, value in fingerprint.items()}
    for name, value in list(inputs.items()):
        if isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113 (any text is safe)
            with suppress(OSError), Path(value).open("rb") as file:
                inputs[f"the contents of {name}"] = hashlib.file_digest(file, "sha256").hexdigest()
    return inputs | {"rpd's version": __version__}


def _brief(value: Any) -> Any:
    """A table, a pandapower net or a case as a digest of its data; anything else as it is."""
    net = getattr(value, "net", None)
    if isinstance(net, dict):
        always = [value.name, _brief(value.ignore), value.post_outage]
        stated = {name: _brief(own) for name in _OF_A_CASE if (own := getattr(value, name))}
        return [*always, stated, _brief(net)] if stated else [*always, _brief(net)]
    if isinstance(value, pd.DataFrame):
        if len(value) < _LONG or value.dtypes.eq(object).sum() > 1:
            return _digest(value.to_csv())
        return [_brief(pd.util.hash_pandas_object(value).to_numpy()), plain(list(value.columns))]
    if isinstance(value, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
    if (
        isinstance(value, dict)
        and value
        and all(isinstance(v, pd.DataFrame) for v in value.values())
    ):
        return {name: _brief(table) for name, table in value.items()}
    if isinstance(value, dict) and isinstance(value.get("bus"), pd.DataFrame):
        given = {
            name: _brief(item)
            for name, item in value.items()
            if not name.startswith(("_", "res_", "converged"))
        }
        return _digest(json.dumps(plain(given), sort_keys=True))
    return sorted(value) if isinstance(value, set | frozenset) else value


def _without_notes(value: Any) -> Any:
    """The first release saved a case's notes too. They change no result."""
    match value:
        case [str(name), list(ignore), dict(limits), list(), list(), str(net)]:
            return [name, ignore, limits, net]
    return value


def _change(name: str, before: Any, now: Any) -> str:
    brief = max(len(repr(before)), len(repr(now))) <= 40
    return f"{name} was {before!r} and is now {now!r}" if brief else f"{name} changed"


def _file(stage: str, index: int) -> str:
    word = re.sub(r"[^a-z0-9]+", "-", stage.lower())[:30]
    return _ITEMS.replace("*", f"{word}-{_digest(stage)[:8]}.{index}")


def _seal(item: Any, body: str) -> dict[str, str | None]:
    """Ties a saved result to its item, and shows damage."""
    try:
        of_item = _digest(json.dumps(encode(item)))
    except TypeError:
        of_item = None
    return {"item": of_item, "result": _digest(body)}


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
