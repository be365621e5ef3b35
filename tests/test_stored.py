"""Files that users stored with a release. Never change them: every later release opens them."""

import json
import shutil
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import rpd

STORED = Path(__file__).parent / "stored"
FILE_KEYS = {"format_version", "versions", "table_columns", "command", "files", "files_left_out"}


def holds(new, old):
    """Whether `new` has all that `old` has; a later release may add keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_stored_result_opens_whole_and_gives_a_report(path, cli, tmp_path):
    stored = json.loads(path.read_text("utf-8"))
    result = rpd.load_result(path)
    opened = result.to_dict() | {"network": result.network}
    assert [k for k in stored.keys() - FILE_KEYS if not holds(opened[k], stored[k])] == []
    assert cli("report", path, "--out", tmp_path).status == 0
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")


def test_a_stored_set_up_means_what_it_meant():
    setup = STORED / "1" / "setup.toml"
    dispatch = rpd.load_result(STORED / "1" / "dispatch.json")
    case = rpd.load_case(setup)
    assert [(c.quantity, c.bus, c.low, c.high) for c in case.controls] == list(
        dispatch.controls[["control", "bus", "min", "max"]].itertuples(index=False, name=None)
    )
    assert case.post_outage.max_vm_pu == 1.12
    assert rpd.power_flow(setup).loss_mw == pytest.approx(dispatch.base_loss_mw, abs=1e-6)
    check = rpd.verify(setup, STORED / "1" / "dispatch.json")
    assert check.feasible
    assert check.loss_mw == pytest.approx(dispatch.loss_mw, abs=1e-6)


def test_a_stored_set_up_that_regulates_means_what_it_meant():
    folder = STORED / "0652287"
    flow, checked = (rpd.load_result(folder / f"{name}.json") for name in ("flow", "verify"))
    again = rpd.power_flow(folder / "setup.toml", q_limits=True)
    assert again.buses.vm_pu.tolist() == pytest.approx(flow.buses.vm_pu.tolist(), abs=1e-7)
    check = rpd.verify(folder / "setup.toml", folder / "dispatch.json")
    assert check.feasible
    assert check.loss_mw == pytest.approx(checked.loss_mw, abs=1e-6)


DAY = pd.DataFrame({"hour": [0, 1], "load": [0.9, 1.0]})
SWARM = {"method": "pso", "runs": 2, "population": 6, "iterations": 3}
CHECKPOINTED = {
    "dispatch": partial(rpd.reactive_dispatch, "ieee14-orpd", **SWARM),
    "contingency": partial(rpd.screen_contingencies, "ieee14"),
    "hosting": partial(rpd.hosting_capacity, "feeder33", buses=[18, 33], verify=True),
    "schedule": partial(rpd.reactive_schedule, "ieee14-orpd", DAY, max_operations=0),
    "timeseries": partial(rpd.time_series, "ieee14", DAY),
}


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_stored_checkpoint_resumes_with_all_its_items(name, tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoints" / name, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(
        "rpd.parallel.checkpoint.Checkpoint.save", lambda *_: pytest.fail("computed again")
    )
    resumed = CHECKPOINTED[name](jobs=1, checkpoint=tmp_path, resume=True)
    assert resumed.summary() == CHECKPOINTED[name](jobs=1).summary()


def test_a_stored_checkpoint_of_hosting_over_profiles_keeps_its_buses(tmp_path, monkeypatch):
    shutil.copytree(STORED / "checkpoints" / "hosting_period", tmp_path, dirs_exist_ok=True)
    host = partial(rpd.hosting_capacity, "feeder33", profiles=DAY, buses=[18, 33], jobs=1)
    fresh = host().summary()
    monkeypatch.setattr("rpd.dg.capacity_table.Hosting._hosted", pytest.fail)
    assert host(checkpoint=tmp_path, resume=True).summary() == fresh
