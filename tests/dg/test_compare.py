import pandapower as pp
import pytest

import rpd
from rpd import DG, InputError
from tests.dg.nets import feeder, loss, solved


def fixed_feeder(**options):
    net = feeder(**options)
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 1.0
    return net


def test_jiao_fourteen_buses():
    units = [DG(bus=bus, p_mw=10, q_mvar=2) for bus in (14, 13, 10)]
    result = rpd.compare_dg("ieee14-orpd", units=units, pv_buses=[10], jobs=1)
    rows = result.variants.set_index(["dg", "dispatched"])
    assert rows.loss_mw["none", False] == pytest.approx(13.3933, abs=1e-4)
    assert rows.loss_mw["none", True] == pytest.approx(12.2643, abs=2e-3)
    assert rows.loss_mw["pq", True] == pytest.approx(9.2764, abs=2e-3)
    assert rows.min_eigenvalue["none", False] == pytest.approx(2.7060, abs=1e-4)
    assert result.buses.set_index("bus").pv_dispatched_vm_pu[10] == pytest.approx(1)
    assert result.units.vm_pu.notna().tolist() == [False, False, True]
    assert (len(rows), result.solved) == (6, True)


def test_the_cases_own_units_against_runpp_with_nothing_to_dispatch():
    net = fixed_feeder()
    result = rpd.compare_dg(rpd.load_case(net, dg=[DG(bus=4, p_mw=1, q_mvar=0.2)]), vm_pu=0.99)
    holding = solved(net)
    pp.create_gen(holding, 4, 1, 0.99)
    expected = [solved(net), solved(net, (4, 1, 0.2)), solved(holding)]
    assert result.variants.loss_mw.tolist() == pytest.approx(list(map(loss, expected)))
    deviations = [100 * (net.res_bus.vm_pu - 1).abs().mean() for net in expected]
    assert result.variants.deviation_percent.tolist() == pytest.approx(deviations)
    assert "nothing to dispatch" in " ".join(result.notes)


def test_a_dispatch_may_move_the_units():
    unit = DG(bus=4, p_mw=1, min_q_mvar=-3, max_q_mvar=3)
    result = rpd.compare_dg(fixed_feeder(), units=[unit], control=True, jobs=1)
    losses = result.variants.set_index(["dg", "dispatched"]).loss_mw
    # Free Mvar and a free set-point are the same freedom.
    assert losses["pq", True] == pytest.approx(losses["pv", True], rel=1e-4)
    assert losses["pq", True] < losses["pq", False]
    assert result.controls.control.tolist() == ["q_mvar", "vm_pu"]


def test_units_without_buses_are_sited():
    assert rpd.compare_dg(fixed_feeder(), units=[DG(p_mw=1)]).units.bus.tolist() == [4]


def test_a_unit_beside_a_generator_stays_pq_unless_it_is_named():
    net, units = fixed_feeder(), [DG(bus=0, p_mw=1)]
    assert any("stays PQ" in note for note in rpd.compare_dg(net, units=units).notes)
    with pytest.raises(InputError, match="conflicts with ext_grid"):
        rpd.compare_dg(net, units=units, pv_buses=[0])


def test_a_variant_without_a_solution_says_so():
    result = rpd.compare_dg(fixed_feeder(x=0.1), units=[DG(bus=4, p_mw=1)], vm_pu=1.2)
    assert result.variants.converged.tolist() == [True, True, False]
    assert not result.solved
    assert "no solution with PV units" in result.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no DG units to compare"),
        ({"units": [DG(bus=9)]}, "no such bus"),
        ({"units": [DG(bus=1)], "pv_buses": [2]}, "no unit at bus 2"),
        ({"units": [DG(bus=1)], "vm_pu": 20}, "per unit"),
        ({"units": [DG(bus=1), DG()]}, "has a bus already"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        rpd.compare_dg(fixed_feeder(), **options)
