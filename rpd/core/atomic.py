"""Writes a set of files so that all of them arrive whole, or nothing changes."""

import os
import secrets
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from rpd.core import interrupts


def write_files(
    folder: Path, contents: Mapping[str, bytes], remove: Collection[str] = (), *, sync: bool = True
) -> None:
    """Write each file of `contents`, in order, and delete those named in `remove`.

    With `sync`, the data is on the disk before any name changes, so it outlasts a power cut.
    """
    folder.mkdir(parents=True, exist_ok=True)
    tag = secrets.token_hex(4)
    drafts = {name: folder / f".{name}.{tag}.new" for name in contents}
    try:
        for name, draft in drafts.items():
            with draft.open("xb") as file:
                file.write(contents[name])
                file.flush()
                if sync:
                    os.fsync(file.fileno())
        if len({*drafts, *remove}) == len(drafts) == 1:
            [(name, draft)] = drafts.items()
            draft.replace(folder / name)
        else:
            with interrupts.watching(hold=True) as watch:
                _swap(folder, drafts, remove, tag)
            if watch.count:
                raise KeyboardInterrupt
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def _swap(folder: Path, drafts: dict[str, Path], remove: Collection[str], tag: str) -> None:
    """The earlier files are set aside first, for a way back."""
    earlier = [name for name in dict.fromkeys([*remove, *drafts]) if (folder / name).is_file()]
    aside = {name: folder / f".{name}.{tag}.old" for name in reversed(earlier)}
    moves = [(folder / name, path) for name, path in aside.items()]
    moves += [(draft, folder / name) for name, draft in drafts.items()]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    for path in aside.values():
        with suppress(OSError):
            path.unlink()
