"""The folder that holds a result: checking it, writing it and reading it back."""

import copy
import csv
import inspect
import io
import json
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from rpd.core.atomic import write_files
from rpd.core.host import guarded
from rpd.core.lock import locked
from rpd.core.notes import INFORMING, Info
from rpd.core.result import Result, plain, tables_of
from rpd.errors import InputError, listed
from rpd.io.documents import read_result
from rpd.report.document import damaged, full_document, result_from

RESULT_FILE, REPORT_FILE, WORKBOOK_FILE = "result.json", "report.html", "tables.xlsx"
NETWORK_FILES = ("network.json", "network.m")
_OUR_NAMES = re.compile(
    r"\w+\.(csv|tex)|network\.(json|m|raw|rawx)|report\.html|result\.json|tables\.xlsx"
)
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


@guarded
def save_result(
    result: Result, folder: str | os.PathLike[str], force: bool = False, xlsx: bool = False
) -> Path:
    """Write the result's files into `folder`, all of them or none, and return the folder."""
    with holding(Path(folder)):
        remarks = write_result(result, Path(folder), force=force, xlsx=xlsx)
    for remark in remarks:
        warnings.warn(remark, stacklevel=5)  # past the guard, to the caller of save
    return Path(folder)


@guarded
def load_result(path: str | os.PathLike[str]) -> Result:
    """The result in a result.json, or in the folder that holds one. Its `net` is None."""
    return result_from(read_result(path), path)


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. Refuse one that is in use, or that cannot be written."""
    with ExitStack() as cleanup:
        try:
            nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
            if not nearest.is_dir():
                raise InputError(f"{nearest} is a file, not a folder. Choose another folder.")
            tempfile.TemporaryFile(dir=nearest).close()
            cleanup.enter_context(locked(folder))
        except OSError as error:
            raise _unwritable(folder, error) from None
        yield


def expected_files(study: Callable[..., Any]) -> list[str]:
    """The files to reckon with before `study` has run: those that any of its results has."""
    returned = inspect.signature(study).return_annotation
    kinds = [kind for kind in get_args(returned) or [returned] if is_dataclass(kind)]
    tables = [{f.name for f in fields(kind) if f.type is pd.DataFrame} for kind in kinds]
    shared = sorted(set.intersection(*tables)) if tables else []
    return [RESULT_FILE, REPORT_FILE, *(f"{name}.csv" for name in shared)]


def check_folder(folder: Path, names: Iterable[str], *, force: bool, resume: bool = False) -> None:
    """Refuse a folder in which `names` may not be written. Nothing is changed.

    `resume` allows the files of the result that is there, but no others.
    """
    taken = [name for name in names if os.path.lexists(folder / name)]
    for name in taken:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder. Move it, or choose another folder.")
    if resume:
        taken = sorted(set(taken) - set(_earlier_files(folder)))
    if taken and not force:
        held = "a result" if RESULT_FILE in taken else listed(taken)
        raise InputError(
            f"{folder} already holds {held}. Choose another folder, "
            "or replace it with --force (force=True in Python)."
        )


def write_result(
    result: Result,
    folder: Path,
    *,
    force: bool,
    resume: bool = False,
    xlsx: bool = False,
    command: Sequence[str] = (),
) -> list[str]:
    """Save the result in a folder that is held, and return a remark on what was left out."""
    from rpd.report.html import report_html

    files: dict[str, str | bytes] = {
        f"{name}.csv": csv_text(frame) for name, frame in tables_of(result).items()
    }
    files |= _own_files(result)
    if xlsx:
        files[WORKBOOK_FILE] = _workbook(result)
    remarks, inputs = [], _inputs_of(result)
    if result.net is not None:
        from pandapower import to_json

        from rpd.io.matpower.writer import matpower_text
        from rpd.io.psse.reader import SOURCE
        from rpd.io.psse.writer import psse_file

        files["network.json"] = to_json(_with_ranks(result.net))
        try:
            files["network.m"] = matpower_text(result.net)
        except InputError as error:
            remarks.append(f"network.m is not written. {error}")
        if SOURCE in result.net:
            inputs.append(Path(result.net[SOURCE].name))  # the study may have got the net alone
            try:
                name, files[name], lacking = psse_file(result.net)
                remarks += lacking
            except InputError as error:
                remarks.append(f"The PSS/E file is not written. {error}")
    names = [*files, REPORT_FILE, RESULT_FILE]
    for path in inputs:
        spare_input(folder, names, path)
    check_folder(folder, names, force=force, resume=resume)
    outdated = [
        name
        for name in _earlier_files(folder)
        if not any(_is_same(folder / name, path) for path in inputs)
    ]

    document = full_document(result)
    document |= {"command": list(command) or None, "files": names, "files_left_out": remarks}
    failure = None
    try:
        files[REPORT_FILE] = report_html(result, document)
    except Exception as error:  # a picture that cannot be drawn must not cost the numbers
        failure = error
        names.remove(REPORT_FILE)
    files[RESULT_FILE] = _json(document)  # last, so that its presence means a whole result
    check_folder(folder, names, force=force, resume=resume)  # drawing takes seconds
    _write(folder, files, outdated)
    if failure is not None:
        raise failure
    return remarks


def rebuild_report(path: Path, folder: Path | None, *, force: bool, xlsx: bool = False) -> Path:
    """Write the report of a saved result into `folder`, or else beside the result."""
    from rpd.report.html import GENERATOR, report_html

    document = read_result(path)
    result = result_from(document, path)
    source = path / RESULT_FILE if path.is_dir() else path
    target = (folder or source.parent) / REPORT_FILE
    with holding(target.parent):
        own = False  # the result's own report may be replaced: nothing is lost
        if target.is_file() and target.with_name(RESULT_FILE).resolve() == source.resolve():
            with suppress(OSError), target.open("rb") as file:
                own = GENERATOR.encode() in file.read(1000)
        check_folder(target.parent, [REPORT_FILE], force=force or own)
        if xlsx:  # even the result's own may have been worked on since
            check_folder(target.parent, [WORKBOOK_FILE], force=force)
        try:
            files: dict[str, str | bytes] = {REPORT_FILE: report_html(result, document)}
            if xlsx:
                files[WORKBOOK_FILE] = _workbook(result)
        except Exception as error:
            raise damaged(path, error) from error
        _write(target.parent, files)
    return target


def _with_ranks(net: Any) -> Any:
    """JSON has plain strings only, so the net gets a list of its notes that only inform."""
    informing = [text for text in net.get("rpd_notes") or () if isinstance(text, Info)]
    if informing:
        net = copy.deepcopy(net)
        net[INFORMING] = informing
    return net


def _workbook(result: Result) -> bytes:
    from rpd.report.workbook import workbook_bytes  # openpyxl is slow to import

    return workbook_bytes(result)


def _own_files(result: Result) -> dict[str, str]:
    """A page's module may define `files(result)`: further texts to save, by file name."""
    module = import_module(f"rpd.report.pages.{result.kind}")
    return module.files(result) if hasattr(module, "files") else {}


def _write(folder: Path, files: Mapping[str, str | bytes], remove: Collection[str] = ()) -> None:
    contents = {
        name: own if isinstance(own, bytes) else own.encode(errors="backslashreplace")
        for name, own in files.items()
    }
    try:
        write_files(folder, contents, remove)
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(
        f"{folder} cannot be written: {error.strerror or error}. "
        "Nothing in it was changed. Correct that, or choose another folder."
    )


def _earlier_files(folder: Path) -> list[str]:
    """The files that the result now in `folder` was saved with."""
    try:
        names = read_result(folder / RESULT_FILE).get("files")
    except InputError:
        return []
    names = names if isinstance(names, list) else []
    return [name for name in names if isinstance(name, str) and _OUR_NAMES.fullmatch(name)]


def _inputs_of(result: Result) -> list[Path]:
    """The files that its study read. A result that was opened from disk knows only their names."""
    if result.files_read:
        return [file.path for file in result.files_read]
    values = [value if isinstance(value, list) else [value] for value in result.inputs.values()]
    return [Path(item) for items in values for item in items if isinstance(item, str | Path)]


def spare_input(folder: Path, names: Iterable[str], path: Path) -> None:
    """A user's units.csv must outlive the result's table of that name, even with force."""
    for name in names:
        if _is_same(folder / name, path):
            raise InputError(
                f"{folder / name} is an input of this study, and the result has a file of "
                "that name. Choose another folder."
            )


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


def _json(document: dict[str, Any]) -> str:
    """One key, or one row of a table, on each line: easy to read and to compare."""

    def text(value: Any) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return "[\n    " + ",\n    ".join(map(text, value)) + "\n  ]"
        return json.dumps(value, allow_nan=False)

    lines = [f"  {text(key)}: {text(value)}" for key, value in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def csv_text(frame: pd.DataFrame) -> str:
    file = io.StringIO()
    rows = frame.itertuples(index=False, name=None)
    csv.writer(file).writerows(map(_csv_cell, row) for row in (frame.columns, *rows))
    return file.getvalue()


def _csv_cell(value: Any) -> Any:
    value = value if isinstance(value, float) and not pd.isna(value) else plain(value)
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
