"""Finished items on disk, so that an interrupted experiment can go on."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from rpd import __version__
from rpd.core.atomic import write_files
from rpd.core.lock import locked
from rpd.core.study import running_study
from rpd.errors import InputError, listed
from rpd.parallel.codec import decode, encode
from rpd.parallel.fingerprint import changes, describe, digest, table_digests
from rpd.parallel.releases import objection

_INPUTS = "inputs.checkpoint.json"
_ITEMS = "*.item.checkpoint.json"
_VERSION, _FILES, _TABLES = "rpd's version", "files read", "tables given"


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
        self._folder, self._study = folder, running_study()
        self._inputs, self._tables = describe(fingerprint), table_digests(self._study.arguments)
        self._saved: dict[str, Any] = {}
        self._can_save = True
        self._unrecorded_since: float | None = None
        """When the runs began, if a release began them that did not record the files it read."""
        try:
            if self._study.name:  # only a study has an end, at which to let go
                self._study.cleanup.enter_context(locked(folder))
            self._resume = resume and (is_started(folder) or has_items(folder))
            if self._resume:
                self._read_inputs()
                self._check_unchanged(fingerprint)
            else:
                remove(folder)
                self._write_inputs()
        except OSError as error:
            raise InputError(
                f"{folder}: runs cannot be saved here ({error.strerror}). Choose another folder."
            ) from None

    def load(self, stage: str, items: Sequence[Any]) -> dict[int, Any]:
        """The saved results by index. One that is damaged, or of another item, is left out."""
        # A study may read further files, such as its outages, after its checkpoint has begun.
        self._refuse_changes(self._changed_files())
        if len(self._study.files) > len(self._saved.get(_FILES, ())):
            try:
                self._write_inputs()
            except OSError as error:
                self._can_save = False  # nothing would tie the items to those files
                _warn_unsaved(error)
        found = {}
        for index, item in enumerate(items if self._resume else ()):
            with suppress(Exception):
                header, body = (self._folder / _file(stage, index)).read_text("ascii").split("\n")
                if json.loads(header) == _seal(item, body):
                    found[index] = decode(json.loads(body))
        return found

    def save(self, stage: str, index: int, item: Any, result: Any) -> None:
        if not self._can_save:
            return
        try:
            body = json.dumps(encode(result))
            text = f"{json.dumps(_seal(item, body))}\n{body}"
            write_files(self._folder, {_file(stage, index): text.encode()}, sync=False)
        except (OSError, TypeError) as error:  # the work itself can still succeed
            _warn_unsaved(error)

    def _write_inputs(self) -> None:
        files = [[file.path.name, file.digest] for file in self._study.files]
        record = self._inputs | {_VERSION: __version__, _FILES: files, _TABLES: self._tables}
        write_files(self._folder, {_INPUTS: json.dumps(record, indent=1).encode()})
        self._saved = record

    def _read_inputs(self) -> None:
        path = self._folder / _INPUTS
        try:
            saved = dict(json.loads(path.read_bytes()))
            if _FILES not in saved:
                self._unrecorded_since = path.stat().st_mtime
            self._saved = saved | {
                _VERSION: str(saved[_VERSION]),
                _FILES: [[name, of_file] for name, of_file in saved.get(_FILES, ())],
                _TABLES: dict(saved.get(_TABLES, self._tables)),
            }
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            raise InputError(
                f"{path} is missing or damaged, so the saved runs cannot be "
                "used. Start again with --force in place of --resume."
            ) from None

    def _check_unchanged(self, fingerprint: Mapping[str, Any]) -> None:
        saved = {k: v for k, v in self._saved.items() if k not in (_VERSION, _FILES, _TABLES)}
        changed = changes(saved, self._inputs, self._study.defaulted)
        if (release := self._saved[_VERSION]) != __version__ and (
            why := objection(release, self._study, saved, fingerprint, changed)
        ):
            raise self._of_another_release(why)
        tables = changes(self._saved[_TABLES], self._tables, changed)
        texts = [*changed.values(), *(f"{name} changed" for name in tables if name not in changed)]
        self._refuse_changes(texts or self._changed_files())

    def _changed_files(self) -> list[str]:
        """The same inputs read the same files in the same order, wherever those lie now."""
        if self._unrecorded_since is not None:
            self._check_listed_files(self._unrecorded_since)
        pairs = zip(self._study.files, self._saved[_FILES], strict=False)
        return [f"the file {file.path} changed" for file, (_, was) in pairs if file.digest != was]

    def _check_listed_files(self, begun: float) -> None:
        """rpd 0.1.0 kept no digest of a file in a list, so only its time can tell a change."""
        lists = [value for value in self._inputs.values() if isinstance(value, list)]
        names = {Path(item).name for items in lists for item in items if isinstance(item, str)}
        for path, of_file in self._study.files:
            if path.name in names and of_file not in self._inputs.values():
                with suppress(OSError):
                    if path.stat().st_mtime > begun:
                        raise self._of_another_release(
                            f"it did not record the contents of {path}, which has been written "
                            "since the runs began"
                        )

    def _refuse_changes(self, texts: list[str]) -> None:
        if texts:
            raise InputError(
                f"{self._folder} holds runs with other inputs: {listed(texts)}. "
                "Give the same inputs, or start again with --force in place of --resume."
            )

    def _of_another_release(self, why: str) -> InputError:
        return InputError(
            f"{self._folder} holds runs of rpd {self._saved[_VERSION]}, which rpd {__version__} "
            f"cannot resume: {why}. They are left as they are. Start again in another folder, or "
            "with --force in place of --resume."
        )


def _warn_unsaved(error: Exception) -> None:
    warnings.warn(f"Finished items are not saved for resuming: {error}", stacklevel=1)


def _file(stage: str, index: int) -> str:
    word = re.sub(r"[^a-z0-9]+", "-", stage.lower())[:30]
    return _ITEMS.replace("*", f"{word}-{digest(stage)[:8]}.{index}")


def _seal(item: Any, body: str) -> dict[str, str | None]:
    """Ties a saved result to its item, and shows damage."""
    try:
        of_item = digest(json.dumps(encode(item)))
    except TypeError:
        of_item = None
    return {"item": of_item, "result": digest(body)}
