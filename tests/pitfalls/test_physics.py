"""Random small networks full of oddities, held against physics and not against another engine."""

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.errors import InputError
from rpd.grid.copies import copy_net
from tests.flow import plain
from tests.stability import nets

SEEDS = range(8)
ENDS = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SIGNS = {"load": 1, "shunt": 1, "motor": 1, "gen": -1, "sgen": -1, "ext_grid": -1}


def odd_network(seed):
    """The same network twice: written with oddities, and written plainly."""
    rng, tidy = np.random.default_rng(seed), nets.mesh(seed, 6)
    buses = tidy.bus.index.tolist()
    for bus in rng.choice(buses[1:], 2, replace=False):  # tight limits, and maybe a shared bus
        held = tidy.gen.vm_pu[tidy.gen.bus == bus].tolist() or [rng.uniform(0.97, 1.04)]
        pp.create_gen(tidy, bus, 2, held[0], min_q_mvar=-2.0, max_q_mvar=rng.uniform(0, 3))
    low, middle, tertiary, spur = (pp.create_bus(tidy, kv) for kv in (20, 20, 10, 20))
    plain.add_trafo(tidy, rng.choice(buses), low, tap_pos=1)
    plain.add_trafo(tidy, tidy.trafo.hv_bus[0], low, tap_pos=1)
    ratings, impedances = (100, 20, 10, 60, 20, 30), (10, 10, 10, 0.3, 0.3, 0.3, 0, 0)
    pp.create_transformer3w_from_parameters(
        tidy, rng.choice(buses), middle, tertiary, *ratings, *impedances
    )
    pp.create_loads(tidy, [low, middle], rng.uniform(5, 30, 2), 3)
    pp.create_line_from_parameters(tidy, low, spur, 5, 0.2, 0.1, 300, 0.3)
    pp.create_switch(tidy, low, twin := pp.create_bus(tidy, 20), "b")
    pp.create_sgen(tidy, twin, 2, 1)
    pp.create_shunt(tidy, twin, -1)

    odd = copy_net(tidy)
    odd.trafo = odd.trafo[:1].assign(parallel=2, shift_degree=rng.choice([0, 30, 150, 330]))
    odd.trafo3w["shift_mv_degree"] = rng.choice([np.nan, 150])
    odd.bus.loc[[tertiary, spur], "in_service"] = rng.random(2) < 0.3
    odd.switch["z_ohm"], odd.line["df"] = rng.choice([0, np.nan]), rng.choice([1, np.nan])
    odd.load["const_z_p_percent"], odd.gen["slack"] = np.nan, None
    open_ended = rng.integers(len(odd.gen))
    odd.gen.at[open_ended, "min_q_mvar"] = rng.choice([-np.inf, -1e20, np.nan])
    tidy.gen.at[open_ended, "min_q_mvar"] = -1e4
    pp.create_load(odd, low, rng.choice([np.nan, np.inf]), in_service=False)
    pp.create_motor(odd, low, 1, np.nan, in_service=False)
    pp.create_dcline(odd, pp.create_bus(odd, nets.KV), buses[1], 20, 1, 0, 1.0, 1.0)
    if len(conflicting := odd.gen.vm_pu[odd.gen.bus == buses[1]]):
        odd.dcline["vm_to_pu"] = conflicting.iloc[0]
    return odd, tidy


@pytest.fixture(scope="module", params=SEEDS)
def solved(request):
    odd, tidy = odd_network(request.param)
    return odd, tidy, rpd.power_flow(odd, q_limits=True)


def test_power_balances_at_every_electrical_bus(solved):
    *_, result = solved
    net = result.net
    drawn = dict.fromkeys(net.bus.index, 0j)
    for element, sign in SIGNS.items():
        on = net[element].index[net[element].in_service]
        rows = net[f"res_{element}"].loc[on]
        for bus, p, q in zip(net[element].bus[on], rows.p_mw, rows.q_mvar, strict=True):
            drawn[bus] += sign * complex(p, q)
    assert -sum(drawn.values()).real == pytest.approx(result.loss_mw, abs=1e-5)
    for element, ends in ENDS.items():
        for end in ends:
            rows = net[f"res_{element}"]
            power = rows[f"p_{end}_mw"] + 1j * rows[f"q_{end}_mvar"]
            for bus, value in zip(net[element][f"{end}_bus"], power, strict=True):
                drawn[bus] += value
    drawn[net.switch.bus[0]] += drawn.pop(net.switch.element[0])
    assert np.abs(list(drawn.values())).max() < 1e-5


def test_loadings_follow_from_the_currents(solved):
    *_, result = solved
    net, reported = result.net, result.branches.set_index(["element", "index"]).loading_percent
    for element, ends in ENDS.items():
        for index, row in net[element].iterrows():
            flows, shares = net[f"res_{element}"].loc[index], []
            for end in ends:
                bus = net.bus.loc[row[f"{end}_bus"]]
                if not bus.in_service:
                    continue
                mva = np.hypot(flows[f"p_{end}_mw"], flows[f"q_{end}_mvar"])
                ka = mva / (np.sqrt(3) * bus.vn_kv * net.res_bus.vm_pu[bus.name])
                if element == "line":
                    shares.append(ka / row.max_i_ka)
                else:
                    rated = row.get(f"sn_{end}_mva") or row.sn_mva * row.parallel
                    shares.append(ka * np.sqrt(3) * row[f"vn_{end}_kv"] / rated)
            assert reported[element, index] == pytest.approx(100 * max(shares), abs=1e-4)


def test_each_generator_holds_its_set_point_or_stands_at_a_limit_on_the_right_side(solved):
    odd, _, result = solved
    gens = result.generators[result.generators.element == "gen"].set_index("index")
    low, high = gens.min_q_mvar.fillna(-np.inf), gens.max_q_mvar
    above = result.buses.set_index("bus").vm_pu[gens.bus].to_numpy() - odd.gen.vm_pu
    assert gens.q_mvar.between(low - 1e-4, high + 1e-4).all()
    np.testing.assert_allclose(gens.q_mvar[above < -1e-6], high[above < -1e-6], atol=1e-4)
    np.testing.assert_allclose(gens.q_mvar[above > 1e-6], low[above > 1e-6], atol=1e-4)


def test_the_same_network_written_plainly_gives_the_same_answers(solved):
    odd, tidy, result = solved
    expected = rpd.power_flow(tidy, q_limits=True)
    live = result.buses.dropna(subset="vm_pu").set_index("bus").vm_pu
    np.testing.assert_allclose(live, expected.buses.set_index("bus").vm_pu[live.index], atol=1e-6)
    assert result.loss_mw == pytest.approx(expected.loss_mw, abs=1e-5)
    assert not any("slow" in note or "another solution" in note for note in result.notes)

    outages = ["trafo 0", "gen 0", "trafo 0 + gen 1"]
    options = {"outages": outages, "q_limits": True, "confirm": 1}
    ours, theirs = (
        rpd.screen_contingencies(net, **options).outages.set_index("name").loc[outages]
        for net in (odd, tidy)
    )
    for column in ("loss_mw", "max_loading_percent"):
        np.testing.assert_allclose(ours[column], theirs[column], atol=1e-4)


@pytest.mark.parametrize(
    ("element", "column"),
    [
        ("switch", "z_ohm"),
        ("shunt", "vn_kv"),
        ("line", "df"),
        ("trafo", "tap_step_degree"),
        ("trafo3w", "shift_lv_degree"),
        ("gen", "min_q_mvar"),
    ],
)
def test_an_infinite_cell_that_would_change_the_model_is_refused(element, column):
    _, net = odd_network(0)
    net[element][column] = np.inf
    with pytest.raises(InputError, match=f"{element} 0: {column} .inf. is infinite"):
        rpd.power_flow(net)
