"""Every study states the load and generation that it was given."""

import pandapower as pp
import pandas as pd
import pytest

import rpd


@pytest.fixture(scope="module")
def net():
    """A feeder with 1.5 MW of load and 0.4 MW of DG, and 2 MW more that is scaled to zero."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0, vm_pu=1.0)
    pp.create_lines(net, [0, 1, 2], [1, 2, 3], 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 2, 2, 0.6, scaling=0.5)
    pp.create_load(net, 3, 0.5, 0.1)
    pp.create_load(net, 3, 9, 9, in_service=False)
    pp.create_sgen(net, 1, 0.4)
    pp.create_sgens(net, [2, 3], [0.5, 1.5], scaling=0)
    pp.create_storage(net, 1, -0.2, 1)
    return net


def test_the_totals_are_those_of_pandapowers_result(net, tmp_path):
    result = rpd.power_flow(net)
    point, solved = result.operating_point, result.net
    assert point.load_mw == pytest.approx(solved.res_load.p_mw.sum())
    assert point.load_mvar == pytest.approx(solved.res_load.q_mvar.sum())
    assert point.dg_mw == pytest.approx(solved.res_sgen.p_mw.sum())
    assert point.sentence() == (
        "Load is 1.5 MW and 0.4 Mvar; DG gives 0.4 MW; storage gives 0.2 MW. "
        "2 MW of DG, in 2 units, is scaled to zero."
    )
    assert rpd.load_result(result.save(tmp_path)).operating_point == point
    assert point.sentence() in (tmp_path / "report.html").read_text("utf-8")


def test_the_terminal_shows_it_and_an_economic_system_has_none(cli):
    assert "Load is 259 MW and 73.5 Mvar; no DG feeds in" in cli("flow", "ieee14").out
    assert cli("econ", "valve3", "--json").json["operating_point"] is None


def test_new_units_do_not_count_and_zeroed_ones_are_warned_of(net):
    for result in (rpd.site_dg(net, count=1), rpd.hosting_capacity(net, buses=[3])):
        assert result.operating_point.dg_mw == pytest.approx(0.4)
        assert "2 MW OF DG IS SCALED TO ZERO" in result.summary()
        assert "[[sgens]]" in result.summary()


def test_settings_of_active_power_count(net):
    settings = pd.DataFrame({"control": "p_mw", "element": "sgen", "index": [0], "value": 0.1})
    assert rpd.power_flow(net, settings=settings).operating_point.dg_mw == pytest.approx(0.1)


def test_a_dispatch_says_that_it_moves_the_external_grid(net):
    summary = rpd.reactive_dispatch(net, method="nlp").summary()
    assert "external grid's voltage at bus 0 from 1.0000 to 1.0500 pu; `--fix slack`" in summary


def test_a_schedule_states_ranges_and_holds_the_external_grid_if_asked(net):
    case = rpd.load_case(net, dg=[rpd.DG(bus=3, control=True, min_q_mvar=-1, max_q_mvar=1)])
    day = pd.DataFrame({"hour": [0, 1], "load": [0.4, 1.2], "dg": [10.0, 0.0]})
    result = rpd.reactive_schedule(case, day)
    assert result.operating_point.sentence().startswith("Load is 0.6 to 1.8 MW; DG gives 0 to 4 MW")
    assert result.operating_point.load_mw == pytest.approx(1.2)
    assert "at bus 0 from 1.0000 to between 1.04" in result.summary()
    assert "--fix slack" not in rpd.reactive_schedule(case, day, fix="slack").summary()
