"""A damaged PSS/E file gets its line and the cause, and never a traceback."""

import random
import re
from contextlib import suppress

import pytest

import rpd
from rpd.io.networks import read_network
from rpd.io.psse.reader import parsed
from tests.io.psse_grid import grid, raw, rawx, saved

MORE = {
    "twotermdc": "'DC',1,10,20,500\n10,2,30,5,0,9,200\n20,2,30,5,0,9,200",
    "vscdc": "'V',1,10\n41,1,1,200,1.0,1000,0\n42,2,2,-9,1.0,1000,0",
    "ntermdc": "'MT',1,1,1\n2,1\n1,2\n1,2",
    "facts": "'S',53,0,1,0,0,1.05,20",
    "gne": "'GN','MODEL',1,20,1,0,0\n0,1,2\n0",
}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("100.0, 33,", "100.0, 29,", "revision 29 cannot be read"),
        ("0, 100.0, 33", "0, -100, 33", r"SBASE \(-100\) is not positive"),
        ("'BUS 41', 115.0", "'BUS 41', 1l5.0", r"BASKV \(1l5.0\) is not a number"),
        ("'BUS 41', 115.0", "'BUS 41', nan", "not a number"),
        ("'BUS 41', 115.0", "'BUS 41, 115.0", "quote before 'BUS 41.* is not closed"),
        ("42, 'BUS 42'", "41, 'BUS 42'", r"I \(41\) is there twice"),
        ("'BUS 41', 115.0, 1", "'BUS 41', 115.0, 7", r"IDE \(7\) is not known"),
        ("\n42, 'BUS 42'", " 42, 'BUS 42'", "has 22 fields"),
        ("53, 'L1'", "54, 'L1'", r"load data\): I \(54\) is not in the bus data"),
        ("41, 42, '1 '", "41, 41, '1 '", "also the branch's bus I"),
        ("41, 42, '1 '", "41, 42 /", "X is missing"),
        ("0.0, 200, -200", "0.0, -200, 200", "QB .* is above QT"),
        ("0, 'PS', 1", "0, 'PS', 4", r"CW \(4\) is not known"),
        ("17, 2\n", "17, 9\n", r"TAB1 \(9\) is no impedance correction table"),
        ("1, 0.9, 0.8, 1.0", "1, 1.05, 0.8, 1.0", "ascending order"),
        ("0 / that was bus", "0 / END OF LOAD DATA", "place of the bus data"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, cause):
    text = raw(grid())
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(rpd.InputError, match=rf"grid.raw, line {line}\b.*{cause}"):
        read_network(saved(tmp_path, text.replace(old, new, 1)))


def test_a_fault_in_rawx_is_named_with_its_line(tmp_path):
    text = rawx(grid())
    line = text[: text.index("33.0")].count("\n") + 1
    for new, cause in (('"x"', "BASKV .* not a number"), ("3 3", "not JSON"), ("1, 2", "at most")):
        with pytest.raises(rpd.InputError, match=rf"line {line}\b.*{cause}"):
            read_network(saved(tmp_path, text.replace("33.0", new, 1)))


@pytest.mark.parametrize(("written", "stated"), [(30, 33), (33, 30), (33, 35), (35, 33), (31, 32)])
def test_a_wrong_revision_is_refused(tmp_path, written, stated):
    text = raw(grid(), written).replace(f"100.0, {written},", f"100.0, {stated},", 1)
    with pytest.raises(rpd.InputError, match=r"line \d+"):
        read_network(saved(tmp_path, text))


def test_a_file_that_is_cut_off_anywhere_is_refused():
    for name, text in (("a.raw", raw(grid(), 35, **MORE)), ("a.rawx", rawx(grid()))):
        whole = text.find("0 / that was swshunt") % len(text)
        for end in range(20, whole, 29):
            last = text[:end].rstrip("\n").count("\n") + 1
            with pytest.raises(rpd.InputError, match=rf"line ({last}|{last + 1}): .*cut off"):
                parsed(text[:end], name)


def test_the_limits_on_size_hold(tmp_path, monkeypatch):
    path = saved(tmp_path, raw(grid()))
    for limit in ("rpd.io.psse.raw.MAX_LINES", "rpd.io.psse.draft.MAX_BUSES"):
        with monkeypatch.context() as patch, pytest.raises(rpd.InputError, match=r"\b5\b"):
            patch.setattr(limit, 5)
            read_network(path)


def mutated(text, rng):
    words = [
        "0",
        "-1",
        "",
        "1e308",
        "1e-300",
        "inf",
        "'",
        "/",
        "Q",
        "4",
        "3",
        "2",
        "99999",
        "[]",
        "{}",
    ]
    pieces = re.split(r"([,\n\[\]])", text)
    for _ in range(rng.randint(1, 2)):
        k = rng.randrange(len(pieces))
        pieces[k] = rng.choice([*words, "null", '"x"', "\n", rng.choice(pieces)])
    return "".join(pieces)


@pytest.mark.parametrize("revision", [30, 33, 35, None])
def test_fuzzed_files_are_read_or_refused(tmp_path, revision):
    rng, text = (
        random.Random(revision or 0),
        raw(grid(), revision, **MORE) if revision else rawx(grid()),
    )
    read, name = 0, "fuzzed.raw" if revision else "fuzzed.rawx"
    for _ in range(25):
        with suppress(rpd.InputError):
            read += len(read_network(saved(tmp_path, mutated(text, rng), name)).bus) > 0
    assert 0 < read < 25


@pytest.mark.parametrize("after", [1, 2, 3])
def test_a_blank_line_within_a_record_is_blamed_itself(tmp_path, after):
    lines = raw(grid()).split("\n")
    first = lines.index("0 / that was acline") + 1
    lines.insert(first + after, " ")
    with pytest.raises(rpd.InputError, match=rf"line {first + after + 1}: a blank line"):
        read_network(saved(tmp_path, "\n".join(lines)))


@pytest.mark.parametrize(
    "data",
    [
        "1 3 0.0 0.0 0.0 0.0 1 1.06 0.0 'ONE' 138.0 1\n0",
        "1,'A',138.0,3,0.0,0.0,1,1,1.0,0.0,1\n2,'B',138.0,1,0.0,0.0,1,1,1.0,0.0,1\n0\n0\n1\n0\n"
        "1,2,'1',0.01,0.1,0.0,0.0,0.0,0.0,,,0.0,0.0,0.0,0.0,1,0.0,1,1.0\n0\n0\nQ",
    ],
)
def test_an_old_revision_is_recognised(tmp_path, data):
    with pytest.raises(rpd.InputError, match="seems to be of a revision before 30"):
        read_network(saved(tmp_path, f"0 100.0\n\n\n{data}\n"))
