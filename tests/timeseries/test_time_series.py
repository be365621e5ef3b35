import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import rpd
from rpd.errors import InputError, NoSolutionError
from rpd.timeseries import timeline
from tests.timeseries.nets import at_step, feeder, loss_mw, regulated, solved, table, with_simbench

BUSES = list(range(6))


def voltages(result):
    return result.steps.filter(regex="^vm_pu_").to_numpy()


def series(net, profiles=None, **options):
    return rpd.time_series(net, profiles, **{"buses": BUSES, "confirm": 0, "jobs": 1} | options)


def test_every_step_and_count_equals_runpp():
    net, profiles = feeder(), table(12)
    net.bus.loc[4, ["min_vm_pu", "max_vm_pu"]], net.line["max_loading_percent"] = (0.985, 0.997), 25
    result = series(net, profiles, confirm=1)
    rows = []
    for row in profiles.itertuples():
        solved(at_step(net, row))
        rows.append(
            (loss_mw(net), net.res_bus.vm_pu.to_numpy(), net.res_line.loading_percent.to_numpy())
        )
    loss, vm, loading = map(np.array, zip(*rows, strict=True))
    assert np.abs(voltages(result) - vm).max() < 1e-8
    assert result.energy_loss_mwh == pytest.approx(2 * loss.sum(), rel=1e-7)
    hours = result.violations.set_index(["limit", "index"]).hours.to_dict()
    expected = {("min_vm_pu", 4): vm[:, 4] < 0.985, ("max_vm_pu", 4): vm[:, 4] > 0.997}
    expected |= {("max_loading_percent", k): loading[:, k] > 25 for k in range(5)}
    assert hours == {key: 2 * own.sum() for key, own in expected.items() if own.any()}
    assert len({limit for limit, _ in hours}) == 3
    assert result.violated_steps == np.any(list(expected.values()), axis=0).sum()
    worst = result.worst.set_index("reason")
    assert worst.step["lowest voltage"] == vm.min(axis=1).argmin()
    assert worst.loss_mw["highest loss"] == pytest.approx(loss.max())
    assert worst.error_pu.max() < 1e-8 and result.net.converged
    assert result.summary().startswith("LIMITS VIOLATED") and not result.feasible
    assert result.operating_point.max_load_mw == pytest.approx(6.3 * profiles.load.max())


def test_powers_equal_their_factors_and_loads_keep_their_model():
    net, factors = feeder(), table(120)
    net.load["const_z_p_percent"], net.load["const_i_q_percent"] = 30.0, 60.0
    powers = {
        "load (kW)": 6300 * factors.load,
        "load [Mvar]": 2.3 * factors.load_q,
        "Roofs_mw": 2 * factors.solar,
        "sgen_index_1_p_mw": factors.wind,
    }
    net.sgen.loc[0, "scaling"] = 0.5
    plain = series(net, factors.assign(solar=2 * factors.solar))
    net.sgen.loc[0, ["p_mw", "scaling"]] = 0.0  # powers need no power to multiply
    result = series(net, pd.DataFrame(powers), confirm=1)
    assert np.abs(voltages(result) - voltages(plain)).max() < 1e-9
    assert result.worst.error_pu.max() < 1e-8
    assert result.steps.dg_mw.to_numpy() == pytest.approx(2 * factors.solar + factors.wind)


def test_powers_without_a_unit_are_warned_of():
    factors = table(6)
    assert not any("WARNING" in note for note in series(feeder(), factors).notes)
    result = series(feeder(), factors.assign(load_at_5=3 * factors.load / factors.load.max()))
    assert any("may hold MW" in note and "'load_at_5_mw'" in note for note in result.notes)


def test_simbench_profiles_and_load_cases_are_used_directly(tmp_path):
    net = with_simbench(feeder())
    pp.to_json(net, str(tmp_path / "net.json"))
    own = series(tmp_path / "net.json", period="2024-02-29")
    factors = table().assign(dg_q=1.0)  # SimBench leaves a generator's Mvar as they are
    assert np.abs(voltages(own) - voltages(series(feeder(), factors))[12:]).max() < 1e-9
    assert own.steps.time[0] == "2024-02-29 00:00" and "profiles" in net

    cases = series(net, "load-cases", confirm=1)
    net.load[["p_mw", "q_mvar"]] *= [0.1, 0.12]
    net.sgen["p_mw"], net.ext_grid["vm_pu"] = [1.6, 1.0], 1.015
    assert np.abs(voltages(cases)[1] - solved(net).res_bus.vm_pu).max() < 1e-8
    assert cases.steps.time.tolist() == ["high", "low"] and np.isnan(cases.energy_loss_mwh)
    assert cases.worst.error_pu.max() < 1e-8


def test_a_schedule_takes_the_nets_own_profiles_by_default():
    net = with_simbench(feeder(), count=2)
    result = rpd.reactive_schedule(net, max_operations=0, jobs=1)
    assert result.profiles.iloc[:, -1].tolist() == net.profiles["renewables"].WP2.tolist()


@pytest.mark.parametrize("dated", [False, True])
def test_const_control_equals_pandapowers_own_steps(tmp_path, dated):
    net, rng = feeder(), np.random.default_rng(1)
    net.load["scaling"], net.sgen["p_mw"] = 0.8, 0.0
    index = pd.date_range("2024-01-01", periods=3, freq="30min") if dated else None
    data = DFData(pd.DataFrame(rng.uniform(0.98, 1.04, (3, 4)), index, list("abcd")))
    ConstControl(net, "load", "p_mw", [0, 3], ["a", "b"], data, scale_factor=2.0)
    ConstControl(net, "load", "scaling", 3, "c", data)
    ConstControl(net, "sgen", "p_mw", 0, "d", data)
    ConstControl(net, "ext_grid", "vm_pu", 0, "a", data)
    pp.to_json(net, str(tmp_path / "net.json"))
    results = series(net, confirm=1), series(tmp_path / "net.json")
    for step, time in enumerate(data.df.index):
        for controller in net.controller.object:
            controller.time_step(net, time)
        vm = solved(net).res_bus.vm_pu
        assert all(np.abs(voltages(result)[step] - vm).max() < 1e-8 for result in results)
    assert [result.step_hours for result in results] == [0.5 if dated else 1] * 2
    assert results[0].worst.error_pu.max() < 1e-8


@pytest.mark.parametrize("first", [{"order": 5}, {"level": [-1, 3], "order": -9}])
def test_of_two_const_controls_the_one_that_runs_last_holds(tmp_path, first):
    net, noon = feeder(), pd.date_range("2024-06-01 12:00", periods=2, freq="h", tz="Europe/Berlin")
    data = DFData(pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}, noon))
    ConstControl(net, "load", "p_mw", 0, "b", data, **first)
    ConstControl(net, "load", "p_mw", [0, 3], ["a", "a"], data, order=0)
    pp.to_json(net, str(tmp_path / "net.json"))
    given, saved = series(net), series(tmp_path / "net.json")
    net.load.loc[[0, 3], "p_mw"] = 3.0, 1.0
    for result in (given, saved):
        assert np.abs(voltages(result)[0] - solved(net).res_bus.vm_pu).max() < 1e-8
    assert given.steps.time[0].endswith("12:00") and "time zone" not in " ".join(given.notes)
    assert "JSON keeps no time zone" in " ".join(saved.warnings)


def test_taps_are_carried_as_pandapowers_controller_carries_them():
    net, profiles = regulated(), table(16, per_day=8)
    result = series(net, profiles, regulate="taps", confirm=1)
    taps, vm = [], []
    for row in profiles.itertuples():
        solved(at_step(net, row), run_control=True)
        taps.append(net.trafo.tap_pos[0]), vm.append(net.res_bus.vm_pu.to_numpy())
    assert result.positions()["trafo 0"].tolist() == taps
    assert result.regulators.operations[0] == np.abs(np.diff(taps)).sum() > 3
    assert np.abs(voltages(result) - vm).max() < 1e-8 and result.worst.error_pu.max() < 1e-8
    # The band is wider than a step, so the position depends on where it came from.
    alone = series(
        regulated(), profiles.iloc[:8][::-1].set_axis(profiles.index[:8]), regulate="taps"
    )
    assert alone.positions()["trafo 0"].tolist()[::-1] != taps[:8]


def test_regulating_is_advised_only_where_a_band_is_left():
    net = regulated()
    net.bus["max_vm_pu"] = 1.0
    assert "--regulate taps" in series(net, table(8)).verdict().advice
    wide = net.controller.object[0]
    wide.vm_lower_pu, wide.vm_upper_pu = 0.9, 1.1
    result = series(net, table(8))
    assert not result.feasible and "--regulate" not in result.verdict().advice


def test_workers_blocks_and_resuming_change_nothing(monkeypatch, tmp_path):
    profiles = table(96)
    profiles.iloc[20:] = profiles.iloc[20:].mean() + 0.02 * profiles.iloc[20:]  # taps remember
    one = series(regulated(), profiles, regulate="taps")
    monkeypatch.setattr(timeline, "_BLOCK_VALUES", 1)
    for options in ({"jobs": 2}, {"resume": True}):
        other = series(regulated(), profiles, regulate="taps", checkpoint=tmp_path, **options)
        for name in ("steps", "moves", "buses", "branches"):
            pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name))


def test_a_step_without_a_solution_is_no_zero(cli, tmp_path):
    profiles = table(4).assign(load=[1, 19, 1, 1])
    profiles.to_csv(tmp_path / "year.csv", index_label="time")
    pp.to_json(regulated(), str(tmp_path / "net.json"))
    files = tmp_path / "net.json", tmp_path / "year.csv"
    done = cli("timeseries", *files, "--regulate", "taps", "--json", "--out", tmp_path / "out")
    assert done.status == 3 and done.json["energy_loss_mwh"] is None
    assert [step["loss_mw"] is None for step in done.json["steps"]] == [False, True, False, False]
    assert "NO SOLUTION at 1 of 4 steps" in rpd.load_result(tmp_path / "out").summary()
    with pytest.raises(NoSolutionError, match="at no step"):
        series(feeder(), profiles.assign(load=19.0))


def test_clock_changes_and_a_leap_day():
    times = pd.date_range("2024-01-01", "2025-01-01", freq="h", tz="Europe/Berlin")[:-1]
    profiles = pd.DataFrame({"time": times.strftime("%d.%m.%Y %H:%M"), "load": 1.0})
    result = rpd.time_series(feeder(), profiles, confirm=0)
    assert result.energy_loss_mwh == pytest.approx(366 * 24 * loss_mw(solved(feeder())))
    days = result.steps.time.str[:10].value_counts()
    assert days[["2024-02-29", "2024-03-31", "2024-10-27"]].tolist() == [24, 23, 25]


@pytest.mark.parametrize(
    ("profiles", "options", "message"),
    [
        (None, {}, "has none of its own"),
        ("load-cases", {}, "no SimBench load cases"),
        (table(), {"period": "2023"}, "no step is at '2023'. They run from 2024-02-28 00:00"),
        (table(), {"period": "2024-02-29..2024-02-28"}, "Swap them"),
        (table(), {"step_minutes": 15}, "has times of its own"),
        (table(), {"buses": [9]}, "bus 9 is not there"),
        (table().assign(load_mw=1.0), {}, "'load' and 'load_mw' both scale load 0"),
        (table().assign(load_at_2=30.0), {}, "name the column 'load_at_2_mw'"),
        (table().assign(load_q_mw=1.0), {}, "its unit do not agree"),
    ],
)
def test_mistakes_are_named(profiles, options, message):
    with pytest.raises(InputError, match=message):
        series(feeder(), profiles, **options)
