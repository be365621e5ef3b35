import pytest

from rpd.errors import InputError
from rpd.io import text
from rpd.io.catalogue import bundled
from rpd.io.documents import read_json, read_result
from rpd.io.text import read_text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_give_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "a").write_text("name = 'Süd €'\nx = 1\n", encoding=encoding, newline=newline)
    assert read_text(tmp_path / "a") == "name = 'Süd €'\nx = 1\n"


def test_a_stray_byte_spoils_only_itself(tmp_path):
    (tmp_path / "a").write_bytes("Süd, Köln ".encode() + b"\xeb")
    assert read_text(tmp_path / "a").startswith("Süd, Köln")


def test_unreadable_files_are_explained(tmp_path, monkeypatch):
    (tmp_path / "binary").write_bytes(b"\x80\x04\x00\x00\x01")
    (tmp_path / "large").write_text("x" * 101)
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 100)
    causes = {"none": "no such", "": "folder", "binary": "not a text", "large": "larger"}
    for name, cause in (causes | {"x" * 999: "cannot be read", "\0": "cannot be read"}).items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{\n"a": }', "line 2, column 6"),
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        ("[" * 65 + "]" * 65, "64 levels"),
        ("[" * 100_000, "64 levels"),
        ("9" * 5000, "too long"),
    ],
    ids=range(5),
)
def test_bad_json(tmp_path, content, message):
    (tmp_path / "a.json").write_text(content)
    with pytest.raises(InputError, match=message):
        read_json(tmp_path / "a.json")


def test_a_result_is_read_from_its_file_or_folder(tmp_path):
    (tmp_path / "result.json").write_text('{"kind": "flow", "format_version": 1}')
    assert read_result(tmp_path) == read_result(tmp_path / "result.json")
    assert read_result(tmp_path)["kind"] == "flow"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"kind": "flow", "format_version": 2}', "Upgrade rpd"),
        ('{"kind": "flow", "format_version": "1"}', "format_version"),
        ("[]", "not a result"),
    ],
)
def test_other_results_are_refused(tmp_path, content, message):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(InputError, match=message):
        read_result(tmp_path)


def test_bundled_cases_come_in_natural_order():
    names = list(bundled())
    assert names.index("ieee14") < names.index("ieee57") < names.index("ieee118")
