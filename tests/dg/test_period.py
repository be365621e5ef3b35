"""Hosting and siting over profiles. The checks of every step are by `time_series` or `runpp`."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import DiscreteTapControl

import rpd
from rpd.errors import InputError
from tests.timeseries.nets import at_step, feeder, solved, table, with_simbench

PROFILES = table(48, seed=3)


def hosting(net, **options):
    usual = {"profiles": PROFILES, "unit_profile": "solar", "jobs": 1}
    return rpd.hosting_capacity(net, **usual | options)


def series_with(net, units, profile="solar", curves=None, **options):
    dg = [rpd.DG(bus=int(bus), p_mw=p, profile=profile, **curves or {}) for bus, p in units]
    return rpd.time_series(rpd.load_case(net, dg=dg), PROFILES, confirm=0, jobs=1, **options)


def is_the_edge(net, units, **options):
    larger = [(bus, 1.001 * p) for bus, p in units]
    return (
        series_with(net, units, **options).feasible
        and not series_with(net, larger, **options).feasible
    )


def test_the_firm_capacity_is_that_of_the_worst_step():
    result = hosting(feeder(), buses=[0, 2, 4], verify=True)
    slack, *rows = result.buses.itertuples()
    assert slack.limited_by == "slack" and any("confirms" in note for note in result.notes)
    assert [row.limited_by for row in rows] == ["loading", "overvoltage"]
    assert all(is_the_edge(feeder(), [(row.bus, row.p_mw)]) for row in rows)
    step = PROFILES.iloc[rows[1].step]
    net = at_step(feeder(), step)
    pp.create_sgen(net, 4, rows[1].p_mw * step.solar)
    assert solved(net).res_bus.vm_pu[rows[1].index] == pytest.approx(1.05, abs=2e-6)
    assert rows[1].time == f"{step.name:%Y-%m-%d %H:%M}" and rows[1].time in result.summary()


def test_curtailment_equals_a_capacity_for_every_step():
    profiles = PROFILES.iloc[2:6]
    row = hosting(feeder(), profiles=profiles, buses=4, curtail_percent=10).buses.iloc[0]
    each = [
        rpd.hosting_capacity(at_step(feeder(), step), buses=4, jobs=1).buses.p_mw[0]
        for step in profiles.itertuples()
    ]

    def lost(size):
        return 1 - np.minimum(size * profiles.solar, each).sum() / (size * profiles.solar).sum()

    assert lost(row.curtailed_p_mw) <= 0.1 + 1e-5 < lost(1.001 * row.curtailed_p_mw)
    assert row.curtailed_percent == pytest.approx(100 * lost(row.curtailed_p_mw), abs=0.01)
    assert row.p_mw == pytest.approx((each / profiles.solar).min(), rel=1e-4)


def test_with_carried_taps_and_curves():
    net = feeder()
    net.trafo["vk_percent"] = 40.0
    DiscreteTapControl(net, 0, 0.995, 1.015)
    curves = {"volt_var": "ieee1547", "volt_watt": "1.03:1,1.06:0.3"}
    row = hosting(net, buses=4, regulate="taps", curtail_percent=20, **curves).buses.iloc[0]
    assert is_the_edge(net, [(4, row.p_mw)], curves=curves, regulate="taps")
    series = series_with(net, [(4, row.p_mw)], curves=curves, regulate="taps")
    offered = 2 * row.p_mw * PROFILES.solar.sum()
    assert row.withheld_percent == pytest.approx(100 * series.withheld_mwh / offered, abs=0.5)
    assert row.curtailed_p_mw > row.p_mw and row.curtailed_percent == pytest.approx(20, abs=0.05)


def test_after_outages_and_together():
    result = hosting(feeder(), buses=[5, 2], shares=[2, 1], outages=["line 4", "line 2"])
    rows, after = result.buses, feeder()
    after.line.loc[4, "in_service"] = False
    assert rows.p_mw[0] == pytest.approx(2 * rows.p_mw[1]) and result.total_mw == rows.p_mw.sum()
    assert rows.outage.tolist() == ["line 4"] * 2 and any("cut off" in n for n in result.notes)
    assert is_the_edge(after, list(zip(rows.bus, rows.p_mw, strict=True)))


def test_an_outage_takes_out_the_power_of_each_step():
    row = hosting(feeder(), buses=4, outages="load at 4", verify=True).buses.iloc[0]
    after = feeder()
    after.load.loc[2, "in_service"] = False
    assert row.outage == "load 2" and is_the_edge(after, [(4, row.p_mw)])


def test_a_limit_that_several_outages_break_counts_once():
    net = feeder()
    net.bus.loc[5, "min_vm_pu"] = 1.0
    result = hosting(net, buses=2, outages=["line 3", "line 4"])
    verdict = result.verdict()
    assert len(result.violations) == 3 and "1 undervoltage." in verdict.headline
    assert ", after line 3:" in verdict.worst


def test_one_step_gives_what_the_plain_study_gives():
    options = {"buses": 4, "power_factor": "optimal", "jobs": 1}
    plain, other = (rpd.hosting_capacity(feeder(), together=t, **options) for t in (False, True))
    assert other.buses.p_mw[0] == pytest.approx(plain.buses.p_mw[0], rel=1e-4)
    assert other.steps is None and "time" not in other.buses


def test_a_violation_on_another_feeder_blocks_a_bus_and_the_result_says_what_else_it_takes():
    net = feeder()
    worst = series_with(net, []).buses.highest_vm_pu[4]
    net.bus.loc[4, "max_vm_pu"] = worst - 0.002
    result = hosting(net, buses=5, unit_profile="wind")
    row = result.buses.iloc[0]
    assert (row.p_mw, row.limited_by, result.feasible) == (0, "existing overvoltage", False)
    net.bus.loc[4, "max_vm_pu"] = worst + 0.001
    assert is_the_edge(net, [(5, row.tolerant_p_mw)], profile="wind")


def energies(net, bus, sizes):
    """Of a unit of each size in turn, as one long table; infinite where a limit is broken."""
    case = rpd.load_case(net, dg=[rpd.DG(bus=bus, p_mw=1.0, name="new")])
    long = pd.concat([PROFILES.assign(new_mw=size * PROFILES.solar) for size in sizes])
    steps = rpd.time_series(case, long.reset_index(drop=True), step_minutes=120, confirm=0).steps
    return 2 * steps.loss_mw.where(steps.feasible, np.inf).to_numpy().reshape(len(sizes), -1).sum(
        axis=1
    )


@pytest.mark.parametrize("top", [1.05, 1.0085])
def test_siting_equals_brute_force_and_every_step_holds(top):
    net = feeder()
    net.bus.loc[5, "max_vm_pu"] = top
    result = rpd.site_dg(
        net, count=1, profiles=PROFILES, unit_profile="solar", jobs=1, candidates=[2, 5]
    )
    least = min(energies(net, bus, np.linspace(0, 4, 201)).min() for bus in (2, 5))
    assert least * (1 - 2e-3) < result.energy_loss_mwh < least * (1 + 1e-4)
    assert (result.units.p_mw.sum() < 3.2) == (top < 1.05)  # the lower limit binds
    check = rpd.time_series(result.net, PROFILES, confirm=0)
    assert result.feasible and check.feasible
    assert result.energy_loss_mwh == pytest.approx(check.energy_loss_mwh)


def test_units_cure_what_they_can_at_every_step():
    net = feeder()
    net.bus.loc[5, "min_vm_pu"] = 0.99
    options = {"count": 1, "profiles": PROFILES, "jobs": 1, "runners_up": 0}
    steady, sunny = rpd.site_dg(net, **options), rpd.site_dg(net, **options, unit_profile="solar")
    assert len(steady.base_violations) == 1 and steady.feasible
    assert rpd.time_series(steady.net, PROFILES, confirm=0).feasible
    assert not sunny.feasible and sunny.violations.inherited.all() and sunny.solved


def test_the_commands_save_pages_and_a_network_that_repeats_the_figures(cli, tmp_path):
    pp.to_json(with_simbench(feeder()), str(tmp_path / "net.json"))
    common = tmp_path / "net.json", "--profiles", "own", "--unit-profile", "wind", "--json", "--out"
    sited = cli(
        "dg", "site", *common, tmp_path / "a", "--count", 2, "--cos-phi", "0.2:1,1:0.9"
    ).json
    again = cli("timeseries", tmp_path / "a" / "network.json", "--json").json
    assert again["energy_loss_mwh"] == pytest.approx(sited["energy_loss_mwh"])
    hosted = cli("dg", "hosting", *common, tmp_path / "b", "--buses", "3,4", "--curtail-percent", 3)
    assert all(bus["curtailed_p_mw"] > bus["p_mw"] > 0 for bus in hosted.json["buses"])
    assert "may be curtailed" in rpd.load_result(tmp_path / "b").summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit_profile": "sun"}, "no profile 'sun'.*constant, load, solar, wind"),
        ({"profiles": None}, "unit_profile.*Add --profiles"),
        (
            {"profiles": None, "unit_profile": None, "curtail_percent": 5},
            "and --profiles with times",
        ),
        ({"volt_var": "ieee1547", "power_factor": 0.9}, "the inverter's curve sets the Mvar"),
        ({"buses": [2, 3], "shares": [1]}, "one for each of --buses"),
        ({"all_inverters": True}, "give a curve too"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        hosting(feeder(), **options)
