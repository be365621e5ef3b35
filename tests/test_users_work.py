"""Nothing of the user's is lost, and nothing stale is resumed, also after an upgrade."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.core.lock import locked
from rpd.core.study import study
from rpd.io.catalogue import DATA
from rpd.parallel import Pool

STORED = Path(__file__).parent / "stored/checkpoints"
INPUTS = "runs/inputs.checkpoint.json"
DAY = pd.DataFrame({"hour": [0, 1], "load": [0.9, 1.0]})
screen = partial(rpd.screen_contingencies, "ieee14", jobs=1, confirm=0, checkpoint="runs")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(text.encode())
    return name


def con(first, last, name="list.con"):
    return write(name, f"CONTINGENCY A\nOPEN LINE FROM BUS {first} TO BUS {last}\nEND\nEND\n")


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def edit_inputs(*without, **changed):
    saved = json.loads(Path(INPUTS).read_text()) | changed
    write(INPUTS, json.dumps({key: own for key, own in saved.items() if key not in without}))


def as_of_release(release):
    edit_inputs("files read", "tables given", **{"rpd's version": release})


def test_a_changed_file_in_a_list_is_not_resumed():
    first = screen(outages=["4-5", con(1, 2)])
    assert screen(outages=["4-5", con(1, 2)], resume=True).to_dict() == first.to_dict()
    before = contents("runs")
    with pytest.raises(rpd.InputError, match=r"other inputs: the file .*list\.con changed"):
        screen(outages=["4-5", con(2, 3)], resume=True)
    assert contents("runs") == before


def test_a_changed_table_in_memory_is_not_resumed():
    screen(outages=[pd.DataFrame({"from_bus": [1], "to_bus": [2]})])
    with pytest.raises(rpd.InputError, match="outages changed"):
        screen(outages=[pd.DataFrame({"from_bus": [2], "to_bus": [3]})], resume=True)


@pytest.mark.parametrize("holder", [set, iter, pd.Index, lambda texts: dict.fromkeys(texts).keys()])
def test_changed_outages_are_not_resumed_whatever_holds_them(holder):
    first = screen(outages=holder(["1-2", "2-3"]))
    assert screen(outages=holder(["1-2", "2-3"]), resume=True).outages.equals(first.outages)
    with pytest.raises(rpd.InputError, match="other inputs: outages"):
        screen(outages=holder(["1-5", "2-3"]), resume=True)


def test_profiles_with_other_headings_are_not_resumed():
    series = partial(rpd.time_series, "ieee14", jobs=1, checkpoint="runs")
    series(DAY)
    with pytest.raises(rpd.InputError, match="profiles changed"):
        series(DAY.rename(columns={"load": "gen"}), resume=True)


def test_hosting_over_a_period_saves_its_buses(monkeypatch):
    host = partial(rpd.hosting_capacity, "feeder33", profiles=DAY, buses=[18], checkpoint="runs")
    first = host(jobs=1)
    monkeypatch.setattr("rpd.dg.capacity_table.Hosting._hosted", pytest.fail)
    assert host(jobs=1, resume=True).to_dict() == first.to_dict()


def test_an_experiment_resumes_after_its_folder_has_moved(monkeypatch):
    Path("here").mkdir()
    monkeypatch.chdir("here")
    screen(outages=[con(1, 2)])
    shutil.copytree(".", "../there")
    monkeypatch.chdir("../there")
    monkeypatch.setattr("rpd.parallel.pool.attempt", lambda *_: pytest.fail("computed again"))
    assert len(screen(outages=["list.con"], resume=True).outages) == 1


@pytest.mark.parametrize("words", [["--outages=c/outages.csv"], ["--outage", "c/outages.csv"]])
def test_an_input_is_spared_before_the_work(cli, words):
    write("c/outages.csv", "from_bus,to_bus\n1,2\n")
    refused = cli("contingency", "ieee14", *words, "--out", "c", "--force")
    assert (refused.status, refused.out) == (2, "") and "is an input of this study" in refused.err
    assert contents("c") == {Path("c/outages.csv"): b"from_bus,to_bus\n1,2\n"}


@pytest.mark.parametrize("load", [str, rpd.load_case])
def test_a_set_ups_network_is_spared_even_if_an_earlier_result_wrote_it(load):
    write("out/network.m", (DATA / "ieee14.m").read_text())
    write("out/result.json", '{"kind": "flow", "format_version": 1, "files": ["network.m"]}')
    before = contents("out")
    result = rpd.power_flow(
        load(write("plan.toml", 'format_version = 1\nnetwork = "out/network.m"'))
    )
    with pytest.raises(rpd.InputError, match=r"network\.m is an input of this study"):
        result.save("out", force=True)
    assert contents("out") == before


def test_an_input_is_not_cleared_away_with_the_earlier_result(monkeypatch):
    monkeypatch.setattr("rpd.report.html.report_html", lambda *_: "")
    write("out/controls.csv", "control,bus,value\nvm_pu,1,1.05\n")
    write("out/result.json", '{"kind": "flow", "format_version": 1, "files": ["controls.csv"]}')
    rpd.power_flow("ieee14", settings="out/controls.csv").save("out", force=True)
    assert {"controls.csv", "buses.csv"} <= {path.name for path in Path("out").iterdir()}


def test_resuming_replaces_no_foreign_file(cli):
    screen(checkpoint="a/runs", confirm=3)
    write("a/outages.csv", "mine")
    refused = cli("contingency", "ieee14", "--out", "a", "--resume")
    assert (refused.status, refused.out) == (2, "") and "already holds outages.csv" in refused.err
    assert Path("a/outages.csv").read_text() == "mine"


def test_a_folder_is_refused_while_another_process_has_it_but_not_after_its_death(cli):
    code = (
        "import pathlib, rpd.core.lock as l\nwith l.locked(pathlib.Path('out')): print(); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    path = {"PYTHONPATH": str(Path(rpd.__file__).parents[1])}
    with subprocess.Popen([sys.executable, "-uc", code], env=os.environ | path, **pipes) as other:
        other.stdout.readline()
        refused = cli("cases", "--out", "out", "--force")
        assert refused.status == 2 and "out is in use by another run" in refused.err
        other.kill()
    assert cli("cases", "--out", "out").status == 0
    assert not list(Path("out").glob(".*"))


def test_a_held_folder_is_refused_to_a_save_and_to_a_checkpoint():
    with locked(Path("runs")):
        with pytest.raises(rpd.InputError, match="in use"):
            rpd.power_flow("ieee14").save("runs", force=True)
        with pytest.raises(rpd.InputError, match="in use"):
            screen()


def test_a_run_that_fails_leaves_no_folder(cli):
    assert cli("flow", "nothing.m", "--out", "new/deep").status == 2
    assert not Path("new").exists()


def test_a_new_option_is_a_changed_input_only_away_from_its_default():
    screen(outages=["1-2"])
    edit_inputs("order", "margins")
    assert len(screen(outages=["1-2"], order="severity", resume=True).outages) == 1
    with pytest.raises(rpd.InputError, match="margins was None and is now 1"):
        screen(outages=["1-2"], margins=1, resume=True)


def test_an_old_checkpoint_trusts_a_listed_file_only_if_it_is_older():
    screen(outages=[con(1, 2)])
    as_of_release("0.1.0")
    begun = Path(INPUTS).stat().st_mtime
    os.utime("list.con", (begun + 5, begun + 5))
    with pytest.raises(rpd.InputError, match=r"rpd 0\.1\.0.*did not record .*list\.con"):
        screen(outages=["list.con"], resume=True)
    os.utime("list.con", (begun - 5, begun - 5))
    assert len(screen(outages=["list.con"], resume=True).outages) == 1


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda case: [*case[:3], "other"], r"rpd 0\.2\.0 corrects how DC links"),
        (lambda case: [*case[:3], [], [], "other"], "of the first release"),
    ],
)
def test_runs_that_a_release_has_outdated_are_refused_by_its_name_and_left_whole(change, why):
    shutil.copytree(STORED / "contingency", "runs")
    edit_inputs(network=change(json.loads(Path(INPUTS).read_text())["network"]))
    before = contents("runs")
    with pytest.raises(rpd.InputError, match=rf"holds runs of rpd 0\.1\.0.*{why}"):
        screen(confirm=3, resume=True)
    assert contents("runs") == before


def rate_a_switch(net):
    pp.create_switch(net, 1, 0, "l", in_ka=0.4)


def fix_a_generator(net):
    net.gen["rpd_control"] = [0.0, 1.0, 1.0, 1.0]


@pytest.mark.parametrize(
    ("change", "method", "why"),
    [
        (len, "hybrid", None),
        (fix_a_generator, "pso", None),
        (fix_a_generator, "hybrid", "lets a generator that is no control stand at its limit"),
        (rate_a_switch, "pso", "checks the ratings of switches"),
    ],
)
def test_a_correction_refuses_only_the_runs_that_it_spoils(change, method, why):
    case = rpd.load_case("ieee14")
    change(case.net)
    fingerprint = {"method": method, "network": case}

    @study
    def reactive_dispatch(resume):
        Pool(1, None, "runs", resume, fingerprint)
        return case

    reactive_dispatch(resume=False)
    as_of_release("0.1.0")
    with pytest.raises(rpd.InputError, match=why) if why else nullcontext():
        reactive_dispatch(resume=True)


def test_a_changed_input_is_named_rather_than_the_release():
    shutil.copytree(STORED / "contingency", "runs")
    with pytest.raises(rpd.InputError, match="confirm was 3 and is now 0"):
        screen(resume=True)


def test_runs_of_a_later_release_are_refused():
    Pool(1, checkpoint="runs")
    as_of_release("10.0.0")
    with pytest.raises(rpd.InputError, match=r"rpd 10\.0\.0.*newer"):
        Pool(1, checkpoint="runs", resume=True)


def test_an_old_checkpoint_is_refused_where_n_minus_1_has_gained_the_slack():
    screen(slack="distributed")
    as_of_release("0.1.0")
    with pytest.raises(rpd.InputError, match="the loss of a slack that others can replace"):
        screen(slack="distributed", resume=True)
