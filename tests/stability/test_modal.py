import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import rpd
import rpd.stability
from rpd.grid.copies import copy_net
from tests.stability import nets

# From PYPOWER's Jacobian on MATPOWER's data.
REFERENCE = {
    "ieee14": ([2.7060, 5.5693, 7.6621], [14, 10, 9], 0.3164),
    "ieee30": ([0.5098, 1.0389, 1.7951], [30, 29, 26], 0.2071),
    "ieee57": ([0.2372, 0.6207, 0.8795], [31, 33, 32], 0.1804),
    "ieee118": ([3.9514, 4.8455, 5.3250], [21, 22, 20], 0.4268),
}


@pytest.mark.parametrize("case", REFERENCE)
def test_reference_modes(case, cli):
    values, buses, participation = REFERENCE[case]
    modes = cli("modal", case, "--modes", 3, "--json").json["modes"]
    assert [mode["eigenvalue"] for mode in modes] == pytest.approx(values, abs=1e-4)
    assert [share["bus"] for share in modes[0]["buses"][:3]] == buses
    assert modes[0]["buses"][0]["participation"] == pytest.approx(participation, abs=1e-4)
    assert sum(share["participation"] for share in modes[0]["buses"]) == pytest.approx(1)


def test_a_negative_mode_far_from_zero_is_shown_and_is_not_critical():
    result = rpd.stability.modal_analysis("ieee300", modes=2)
    values = [mode.eigenvalue for mode in result.modes]
    assert values == pytest.approx([0.0617, 0.1527, -1.3547], abs=1e-4)
    assert result.min_eigenvalue == values[0]
    assert any("bus 1201" in note and "series capacitor" in note for note in result.notes)
    assert len(rpd.modal_analysis("ieee300", modes=2, negative=False).modes) == 2


def test_a_start_on_the_lower_solution_gives_the_modes_of_the_upper_one():
    net = nets.two_bus(300, 0)
    upper = rpd.modal_analysis(net).min_eigenvalue
    net.bus["start_vm_pu"], net.bus["start_va_degree"] = [1, 0.3], [0, -70]
    assert rpd.modal_analysis(net).min_eigenvalue == pytest.approx(upper)
    assert upper > 0


@pytest.mark.parametrize("sn_mva", [1, 100, 250])
def test_eigenvalues_are_on_100_mva(sn_mva):
    result = rpd.modal_analysis(nets.two_bus(0, 0, x=0.25, sn_mva=sn_mva))
    assert result.min_eigenvalue == pytest.approx(4)
    assert result.buses.percent_per_mvar[1] == pytest.approx(0.25)


def test_participations_and_sensitivity_against_a_nudged_power_flow():
    net = rpd.load_case("ieee14").net
    result = rpd.modal_analysis(net)
    nets.runpp(net)
    pq = result.buses.dropna().bus.to_numpy()

    def nudged(q_mvar):
        other = copy_net(net)
        pp.create_sgens(other, pq, 0, q_mvar)
        nets.runpp(other, tolerance_mva=1e-11)
        return other

    rises = [(nudged(0.01 * unit).res_bus - net.res_bus).vm_pu[pq] for unit in np.eye(len(pq))]
    per_mvar = np.array(rises).T / 0.01
    assert result.buses.dropna().percent_per_mvar.to_numpy() == pytest.approx(
        100 * np.diag(per_mvar), rel=1e-3
    )
    values, vectors = np.linalg.eig(per_mvar)
    moved = nudged(0.01 * vectors[:, values.argmax()])
    for table, column in ((result.branches, "ql_mvar"), (result.generators, "q_mvar")):
        rows = table[table["mode"] == 1]
        change = np.array(
            [
                moved[f"res_{kind}"].at[k, column] - net[f"res_{kind}"].at[k, column]
                for kind, k in zip(rows.element, rows["index"], strict=True)
            ]
        )
        assert rows.participation.to_numpy() == pytest.approx(change / change[0], abs=5e-3)


@pytest.mark.parametrize("length", [5, 110])  # dense and sparse
def test_repeated_modes(length):
    result = rpd.modal_analysis(nets.star(3, length), modes=3)
    assert [mode.eigenvalue for mode in result.modes] == pytest.approx([result.min_eigenvalue] * 3)
    assert {mode.remark for mode in result.modes} == {"repeated"}
    shares = pd.DataFrame([share for mode in result.modes for share in mode.buses])
    by_arm = shares.groupby((shares.bus - 1) // length).participation.sum()
    assert by_arm.to_numpy() == pytest.approx(1)


def test_only_the_users_buses_appear_and_their_net_is_untouched():
    net = nets.quirky()
    nets.runpp(net)
    before = pp.to_json(net)
    result = rpd.modal_analysis(net, modes=50)
    assert pp.to_json(net) == before
    for mode in result.modes:
        assert {share.bus for share in mode.buses} <= set(net.bus.index)
        assert sum(share.participation for share in mode.buses) == pytest.approx(1)
    assert set(result.branches.to_bus) <= set(net.bus.index)


def test_reactive_limits_and_settings_change_the_modes():
    free, held = rpd.modal_analysis("ieee30"), rpd.modal_analysis("ieee30", q_limits=True)
    assert any("bus 2 are past" in note for note in free.notes)
    assert len(held.modes[0].buses) == len(free.modes[0].buses) + 1
    assert 2 not in set(held.generators.bus)
    raised = pd.DataFrame({"control": ["vm_pu"], "bus": [8], "value": [1.05]})
    assert rpd.modal_analysis("ieee30", settings=raised).min_eigenvalue > free.min_eigenvalue


def test_what_has_no_modes_says_why(cli):
    net = nets.two_bus()
    pp.create_gen(net, 1, 0)
    with pytest.raises(rpd.InputError, match="no PQ bus"):
        rpd.modal_analysis(net)
    with pytest.raises(rpd.NoSolutionError, match="does not converge"):
        rpd.modal_analysis(nets.two_bus(900))
    net.ext_grid.in_service = False
    with pytest.raises(rpd.InputError, match="no slack"):
        rpd.modal_analysis(net)
    assert cli("modal", "ieee14", "--modes", 0).status == 2
