"""What operators add to a dispatch."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from tests.flow import regulated
from tests.stability import nets

OPERATORS = """
[[taps]]
between = [[1, 2]]
together = true
[[storage]]
control = true
min_q_mvar = -40
max_q_mvar = 40
[[exchanges]]
slacks = [0]
min_q_mvar = 12
"""


@pytest.mark.parametrize(
    ("fix", "quantities", "slack"),
    [("taps", {"vm_pu", "shunt_step"}, True), ("taps,shunts,slack", {"vm_pu"}, False)],
)
def test_fixed_controls_stay_as_they_are(fix, quantities, slack):
    result, before = rpd.reactive_dispatch("ieee14-orpd", fix=fix), rpd.load_case("ieee14-orpd").net
    assert result.feasible and set(result.controls.control) == quantities
    assert result.net.trafo.tap_pos.equals(before.trafo.tap_pos)
    assert (result.net.ext_grid.vm_pu[0] != before.ext_grid.vm_pu[0]) == slack
    with pytest.raises(rpd.InputError, match="Did you mean 'taps'"):
        rpd.reactive_dispatch("ieee14-orpd", fix="tap")


def twin_transformers():
    """Their ratings differ, so that the least loss wants them apart."""
    net = regulated.substation(40, count=2)
    net.trafo["vn_hv_kv"], net.trafo["tap_pos"] = [103.0, 99.0], [1.0, -1.0]
    return net


def test_ganged_taps_equal_brute_force_and_split_ones_are_named():
    net, options = twin_transformers(), {"fix": "slack", "method": "nlp"}
    free = rpd.reactive_dispatch(net, **options)
    assert any("different taps: trafo 0 (1-2) and trafo 1" in note for note in free.notes)
    result = rpd.reactive_dispatch(net, gang_taps=True, **options)
    assert result.controls.before.tolist() == [1, -1] and result.controls.after.nunique() == 1
    assert result.base_loss_mw == free.base_loss_mw and result.engine == "fast"
    losses = []
    for position in range(-9, 10):
        net.trafo["tap_pos"] = position
        each = regulated.solved(net)
        if each.res_bus.vm_pu.between(0.9, 1.1).all():
            losses.append(each.res_line.pl_mw.sum() + each.res_trafo.pl_mw.sum())
    assert result.loss_mw == pytest.approx(min(losses)) and free.loss_mw < result.loss_mw
    assert result.apply(twin_transformers()).trafo.tap_pos.nunique() == 1


def test_a_set_up_states_gangs_storage_and_exchanges(tmp_path):
    net = twin_transformers()
    pp.create_storage(net, 2, 1, 4)
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "case.toml").write_text('format_version = 1\nnetwork = "net.json"\n' + OPERATORS)
    result = rpd.reactive_dispatch(tmp_path / "case.toml", method="nlp")
    applied = regulated.solved(result.apply(net))
    assert result.feasible and applied.trafo.tap_pos.nunique() == 1
    assert applied.storage.q_mvar[0] < -5
    assert applied.res_ext_grid.q_mvar[0] == pytest.approx(12, abs=1e-3)
    assert rpd.verify(tmp_path / "case.toml", result).feasible
    day = pd.DataFrame({"time": ["00:00", "12:00"], "load": [0.5, 1.0]})
    plan = rpd.reactive_schedule(tmp_path / "case.toml", day, max_operations=2, jobs=1)
    taps = plan.settings[plan.settings.control == "tap_pos"]
    assert len(taps) == 4 and (taps.groupby("step").value.nunique() == 1).all()
    assert plan.operations["index"].tolist() == [0, 1]


def test_an_exchange_over_a_three_winding_transformer_is_measured_as_pandapower_does():
    net = nets.two_bus(10, 0)
    net.line.r_ohm_per_km = 3.0
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    ratings = (100, 20, 10, 60, 40, 20, 10, 11, 12, 0.3, 0.3, 0.3, 0, 0)
    pp.create_transformer3w_from_parameters(net, 1, mv, lv, *ratings)
    pp.create_load(net, lv, 8, 4)
    pp.create_gen(net, mv, 5, 1.0)
    result = rpd.reactive_dispatch(net, exchange=f"1-{mv}=9:", method="nlp")
    assert result.net.res_trafo3w.q_hv_mvar[0] == pytest.approx(9, abs=1e-3)
    assert "min_exchange_mvar" in set(result.binding.limit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slack", "cannot be read"),
        ("slack=5:1", "Swap"),
        ("1-14=:5", "no branch in service joins buses 1 and 14"),
        ("slack 2=:5", "bus 2 has no slack"),
        ("4-7+7-4=:5", "both ways"),
    ],
)
def test_a_wrong_exchange_is_refused(text, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.reactive_dispatch("ieee14", exchange=text)


def test_each_price_is_what_a_little_more_room_saves():
    case, options = rpd.load_case("ieee30-orpd"), {"fix": "taps,shunts", "method": "nlp"}
    case.net.bus["min_vm_pu"] = 0.9
    result = rpd.reactive_dispatch(case, exchange="4-12=:13", **options)
    priced = result.binding[result.binding.price > 1e-5]
    assert {"max_vm_pu", "max_q_mvar", "max_exchange_mvar"} <= set(priced.limit)
    for row in priced.itertuples():
        step = np.copysign(1e-4 if "vm" in row.limit else 0.01, -1 if "min" in row.limit else 1)
        wider, most = case.copy(), 13 + step * (row.element == "exchange")
        if row.element != "exchange":
            wider.net[row.element].loc[row.index, row.limit] += step
        saved = (
            result.loss_mw
            - rpd.reactive_dispatch(wider, exchange=f"4-12=:{most}", **options).loss_mw
        )
        assert saved / abs(step) == pytest.approx(row.price, rel=0.05)


def test_an_exchange_that_holds_the_slack_at_its_own_limit_has_true_prices():
    case, options = rpd.load_case("ieee14"), {"fix": "taps", "method": "nlp"}
    result = rpd.reactive_dispatch(case, exchange="slack=:0", **options)
    price = result.binding.set_index("limit").price
    case.net.ext_grid["min_q_mvar"] = -0.1
    saved = result.loss_mw - rpd.reactive_dispatch(case, exchange="slack=:0", **options).loss_mw
    assert price["min_q_mvar"] == pytest.approx(saved / 0.1, rel=0.05)
    assert price["max_exchange_mvar"] == 0


def test_the_price_of_a_rating():
    def dispatched(percent):
        case = rpd.load_case("ieee30-orpd")
        case.net.bus["min_vm_pu"], case.net.trafo.loc[4, "max_loading_percent"] = 0.9, percent
        return rpd.reactive_dispatch(case, fix="taps,shunts", method="nlp")

    free = dispatched(100).net
    ends = (np.hypot(*free.res_trafo.loc[4, [f"p_{e}_mw", f"q_{e}_mvar"]]) for e in ("hv", "lv"))
    percent = 99 * max(ends) / free.trafo.sn_mva[4]
    tight, wider = dispatched(percent), dispatched(percent + 1e-3)
    price = tight.binding.set_index("limit").price["max_loading_percent"]
    assert (tight.loss_mw - wider.loss_mw) / 1e-3 == pytest.approx(price, rel=0.05)


def test_an_area_lowers_its_own_loss_at_the_cost_of_the_rest():
    case = rpd.load_case("ieee14-orpd")
    case.net.bus["area"] = np.where(case.net.bus.index >= 6, 2, 1)
    whole, own = (rpd.reactive_dispatch(case, loss_area=a, method="nlp") for a in (None, 2))

    def area_loss(net):
        share = (net.line[["from_bus", "to_bus"]] >= 6).mean(axis=1)
        return net.res_line.pl_mw @ share  # its transformers have no loss

    assert own.area_loss_mw == pytest.approx(area_loss(own.net), abs=1e-6)
    assert own.area_loss_mw < area_loss(whole.net) and own.loss_mw > whole.loss_mw
    assert "loss of the chosen areas" in own.summary()


def test_the_reserve_is_what_the_generators_could_still_supply():
    def reserve(net):
        spare = (net[e].max_q_mvar - net[f"res_{e}"].q_mvar for e in ("gen", "ext_grid"))
        return sum(part.sum() for part in spare)

    least_loss = rpd.reactive_dispatch("ieee30-orpd", method="nlp")
    result = rpd.reactive_dispatch("ieee30-orpd", objective="reserve", method="nlp")
    assert result.feasible and result.reserve_mvar == pytest.approx(reserve(result.net))
    assert result.reserve_mvar > reserve(least_loss.net) + 5 > result.base_reserve_mvar
    assert result.binding.price.notna().all()


def test_an_infeasible_dispatch_ends_with_the_command_for_its_remedy():
    sagging, overloaded = nets.two_bus(100, 190), nets.two_bus(200, 0)
    sagging.line["max_i_ka"] = 9.0
    ending = "`rpd support network` finds the Mvar to add."
    assert rpd.reactive_dispatch(sagging, method="nlp").summary().endswith(ending)
    pp.create_gen(overloaded, 1, 0)
    ending = "`rpd dispatch network --fix slack --objective redispatch` finds the MW to move."
    assert rpd.reactive_dispatch(overloaded, method="nlp", fix="slack").summary().endswith(ending)


def test_a_dispatch_without_a_power_flow_names_the_remedy_that_gives_it_one():
    collapsed = nets.two_bus(100, 600)
    with pytest.raises(rpd.NoSolutionError, match="`rpd support network --ignore ratings`"):
        rpd.reactive_dispatch(collapsed, method="nlp", ignore="ratings")
    assert rpd.reactive_support(collapsed, ignore="ratings").feasible
