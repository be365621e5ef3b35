import csv
import errno
import json
import math
import os
import signal
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rpd
from rpd.errors import InputError
from rpd.report.document import full_document, result_from
from rpd.report.page import Page, Picture
from tests.report.toy import NAMES, Mode, Toy, toy

pytestmark = pytest.mark.usefixtures("toy_page")

FILES = {"result.json", "report.html", "buses.csv", "violations.csv"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_saved_result_comes_back_with_its_types(tmp_path):
    result = toy()
    folder = result.save(tmp_path / "new" / "out")
    assert set(contents(folder)) == FILES
    document = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert document["format_version"] == 1 and document["versions"]["pandas"] == pd.__version__
    back = rpd.load_result(folder)
    assert back.to_dict() == result.to_dict() and back.network == result.network
    pd.testing.assert_frame_equal(back.buses, result.buses, check_exact=True)
    pd.testing.assert_frame_equal(back.violations, result.violations)
    assert back.modes[0] == Mode(0.25, (3, 5)) and back.bound_mw is None
    assert math.isnan(back.modes[1].eigenvalue) and math.isnan(back.by_bus[80])


def test_csv_guards_text_and_leaves_numbers(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", 'say "a,b"\nü']
    buses = toy().buses.assign(name=names).rename(columns={"step": "=step"})
    with (toy(buses=buses).save(tmp_path) / "buses.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'=1+1", "'+a", "'-b", "'@c", names[4]]
    assert [float(row["p_mw"]) for row in rows] == buses["p_mw"].tolist()
    assert [row["'=step"] for row in rows] == ["1", "", "3", "4", "5"]


def test_the_network_is_saved_in_both_formats_or_the_reason_is_given(tmp_path):
    import pandapower as pp
    from pandapower.networks import case9

    net = case9()
    toy(net=net).save(tmp_path)
    for name in ("network.json", "network.m"):
        assert rpd.load_case(tmp_path / name).net.load["p_mw"].sum() == 315

    pp.create_load(net, 4, 1.0, const_i_p_percent=50)
    with pytest.warns(UserWarning, match=r"network\.m is not written"):
        toy(net=net).save(tmp_path, force=True)
    assert set(contents(tmp_path)) == FILES | {"network.json"}


@pytest.mark.parametrize("name", sorted(FILES))
def test_no_file_is_replaced_without_force(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="--force"):
        toy().save(tmp_path)
    assert contents(tmp_path) == {name: b"mine"}
    toy().save(tmp_path, force=True)
    assert contents(tmp_path)[name] != b"mine"


def test_force_removes_the_earlier_results_files_and_no_others(tmp_path):
    out = toy().save(tmp_path / "out")
    document = json.loads((out / "result.json").read_text())
    document["files"] += ["old.csv", "../outside.csv", "notes.txt"]
    (out / "result.json").write_text(json.dumps(document))
    for name in ("old.csv", "../outside.csv", "notes.txt", "mine.csv"):
        (out / name).write_text("text")
    toy().save(out, force=True)
    assert set(contents(out)) == FILES | {"notes.txt", "mine.csv"}
    assert (tmp_path / "outside.csv").exists()


def test_force_spares_the_studys_own_input(tmp_path):
    (tmp_path / "buses.csv").write_text("mine")
    with pytest.raises(InputError, match="is an input of this study"):
        toy(inputs={"table": str(tmp_path / "buses.csv")}).save(tmp_path, force=True)
    assert contents(tmp_path) == {"buses.csv": b"mine"}


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("owner", "name", "failing"),
    [(os, "fsync", 1), (os, "fsync", 4), (Path, "replace", 2), (Path, "replace", 8)],
)
def test_a_failure_leaves_the_earlier_result(tmp_path, monkeypatch, error, owner, name, failing):
    before = contents(toy().save(tmp_path))
    real, calls = getattr(owner, name), []

    def flaky(*arguments):
        calls.append(arguments)
        if len(calls) == failing:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, flaky)
    with pytest.raises(InputError if isinstance(error, OSError) else KeyboardInterrupt):
        toy(loss_mw=1.0, buses=toy().buses.head(2)).save(tmp_path, force=True)
    assert contents(tmp_path) == before


def test_ctrl_c_waits_until_the_files_are_swapped(tmp_path, monkeypatch):
    toy().save(tmp_path)
    real = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *a: signal.raise_signal(signal.SIGINT) or real(*a))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            toy(loss_mw=1.0).save(tmp_path, force=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert set(contents(tmp_path)) == FILES and rpd.load_result(tmp_path).loss_mw == 1


def test_a_picture_that_fails_does_not_cost_the_numbers(tmp_path, toy_page):
    def page(result: Toy):
        return Page("", pictures=[Picture("", lambda ax: 1 / 0)])

    toy_page.page = page
    with pytest.raises(ZeroDivisionError):
        toy().save(tmp_path)
    assert rpd.load_result(tmp_path).loss_mw == 4.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "os.path"}, "not known"),
        ({"kind": "later"}, "not known"),
        ({"loss_mw": "4"}, "'loss_mw' has the wrong type"),
        ({"modes": [{"buses": []}]}, "'modes.eigenvalue' is missing"),
        ({"buses": [{"bus": 1}]}, "column 'name' of 'buses'"),
    ],
)
def test_damage_is_named(change, message):
    with pytest.raises(InputError, match=message):
        result_from(full_document(toy()) | change, "result.json")


@given(
    st.sampled_from(["loss_mw", "by_bus", "modes", "buses", "notes", "table_columns", "inputs"]),
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.sampled_from(NAMES),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("buses"), inner),
        max_leaves=4,
    ),
)
def test_any_damage_gives_a_result_or_our_error(key, value):
    try:
        result = result_from(full_document(toy()) | {key: value}, "result.json")
    except InputError as error:
        assert str(error).startswith("result.json is damaged")
    else:
        assert result.summary().startswith("The loss")
