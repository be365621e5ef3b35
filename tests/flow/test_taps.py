"""Every kind of tap changer and bank, at every position."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.errors import InputError
from rpd.flow.points import Points
from tests.flow import plain
from tests.stability import nets

TWO_WINDING = [
    {"tap_side": side, **kind}
    for side in ("hv", "lv")
    for kind in (
        {},
        {"tap_step_degree": 60},
        {"tap_changer_type": "Symmetrical", "tap_step_degree": 90},
        {"tap_changer_type": "Ideal"},
        {"tap_changer_type": "Ideal", "tap_step_percent": 0, "tap_step_degree": 2},
        {"tap_step_percent": -2, "tap_neutral": 9, "tap_pos": 8, "tap_min": 7, "tap_max": 11},
        {"tap2_side": "lv", "tap2_changer_type": "Ratio", "tap2_step_percent": 1.0}
        | {"tap2_neutral": 0, "tap2_pos": 2},
    )
]


def substation(kinds=({},)):
    """Transformers in parallel, so that a phase shift matters too."""
    net = nets.grid([0, 1])
    nets.line(net, 0, 1, 0.05, 0.01)
    pp.create_buses(net, 2, [20, 10])
    pp.create_load(net, 2, 30, 10)
    for kind in kinds:
        plain.add_trafo(net, 1, 2, **kind)
    return net


def add_three_winding(net, side, star, **more):
    tap = {"tap_side": side, "tap_at_star_point": star, "tap_changer_type": "Ratio"}
    tap |= {"tap_neutral": 0, "tap_pos": 1, "tap_min": -2, "tap_max": 2, "tap_step_percent": 1.5}
    return pp.create_transformer3w_from_parameters(
        *(net, 1, 2, 3, 100, 21, 10, 60, 40, 20, 10, 11, 12, 0.3, 0.3, 0.3, 20, 0.1),
        **tap | {"tap_step_degree": 0.0} | more,
    )


def every_position(evaluator):
    """Five rows in which each stepped control takes each of its positions, all out of turn."""
    columns = [
        np.resize(np.roll(c.positions, k), 5) if c.integer else np.full(5, c.present)
        for k, c in enumerate(evaluator.controls)
    ]
    return np.column_stack(columns)


def test_two_winding_taps():
    evaluator = plain.compiled(substation(TWO_WINDING))
    assert len(evaluator.controls) == 1 + len(TWO_WINDING)
    plain.assert_agrees(evaluator, every_position(evaluator))


def test_three_winding_taps():
    net = substation()
    pp.create_load(net, 3, 8, 3)
    for side in ("hv", "mv", "lv"):
        for star in (False, True):
            add_three_winding(net, side, star)
    plain.tabulate(net, "trafo3w", [add_three_winding(net, "mv", False)])
    evaluator = plain.compiled(net)
    assert len(evaluator.controls) == 9
    plain.assert_agrees(evaluator, every_position(evaluator))


def test_transformers_that_share_a_table_each_follow_their_own_position():
    net = substation([{"tap_pos": -2}, {"tap_pos": 1}, {"tap_side": "lv"}])
    plain.tabulate(net, "trafo", [0, 1, 2])
    evaluator = plain.compiled(net)
    assert any("copied for trafo 1, trafo 2" in note for note in evaluator.case.notes)
    plain.assert_agrees(evaluator, every_position(evaluator))

    # The same ratios, angles and impedances, stated without a table.
    stated = substation([{"shift_degree": -0.6}, {"shift_degree": 0.3}, {}])
    stated.trafo.vn_hv_kv *= [0.984, 1.014, 1]
    stated.trafo[["vk_percent", "vkr_percent"]] = [[10.6, 0.38], [11.2, 0.41], [11, 0.4]]
    np.testing.assert_allclose(rpd.power_flow(net).buses.vm_pu, nets.runpp(stated), 0, 1e-7)


def test_only_tabulated_positions_are_used():
    net = substation()
    plain.tabulate(net, "trafo", [0], steps=[-1, 0, 1])
    assert rpd.load_case(net).controls[1].positions.tolist() == [-1, 0, 1]
    off_table = pd.DataFrame({"control": ["tap_pos"], "bus": 1, "value": 0.5})
    with pytest.raises(InputError, match=r"trafo 0: .* no row for tap_pos 0\.5"):
        rpd.power_flow(net, settings=off_table)
    plain.tabulate(net, "trafo", [0], steps=[-2, 0, 1, 2])
    with pytest.raises(InputError, match="no row for tap_pos -1"):
        plain.compiled(net)


def test_a_range_that_reaches_a_ratio_of_zero_is_refused():
    with pytest.raises(InputError, match=r"trafo 0 \(1-2\): its range includes a ratio of 0"):
        plain.compiled(substation([{"tap_step_percent": 50}]))


def test_banks_at_another_voltage_and_from_a_table():
    net = substation()
    pp.create_shunt(net, 2, -2, 0.02, vn_kv=24, step=2, max_step=4)
    pp.create_shunt(net, 1, 0, max_step=4, step_dependency_table=True, id_characteristic_table=0)
    steps = {"step": [1, 2, 3], "q_mvar": [-3.0, -4, -9], "p_mw": [0.01, 0.02, 0.05]}
    net["shunt_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, **steps})
    evaluator = plain.compiled(net)
    assert evaluator.controls[-1].positions.tolist() == [1, 2, 3]
    plain.assert_agrees(evaluator, every_position(evaluator))


def test_a_tap_between_steps_may_stay_there():
    net = substation()
    net.trafo.tap_pos = 0.4
    evaluator = plain.compiled(net)
    plain.assert_agrees(evaluator, np.array([[1, 0.4], [1, 0]]))
    assert evaluator.fast.solve(Points()).converged[0]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("element", "column", "value"),
    [
        ("trafo", "tap_changer_type", None),
        ("trafo", "tap_neutral", np.nan),
        ("trafo", "tap_step_percent", 0.0),
        ("trafo", "tap_side", "mv"),
        ("trafo3w", "tap_step_degree", np.nan),
    ],
)
def test_a_tap_that_pandapower_ignores_is_named_and_is_no_control(element, column, value):
    net = substation([{"tap_pos": 1}])
    add_three_winding(net, "hv", True)
    net[element].at[0, column] = value
    assert element not in [control.element for control in rpd.load_case(net).controls]
    result = rpd.power_flow(net)
    assert any(f"taps of {element} 0 have no effect" in note for note in result.notes)
    net[element].at[0, "tap_pos"] = -2
    np.testing.assert_allclose(result.buses.vm_pu, nets.runpp(net), 0, 1e-9)
