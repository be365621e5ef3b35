"""MATPOWER's dispatchable loads and reactive costs, against PYPOWER's OPF."""

import numpy as np
import pytest
from pypower.api import ppoption, runopf

import rpd

BUS = [[k, kind, 10, 2, 0, 0, 1, 1, 0, 230, 1, 1.05, 0.95] for k, kind in ((1, 3), (2, 2), (3, 1))]
BRANCH = [
    [*ends, 0.02, 0.25, 0, 900, 0, 0, 0, 0, 1, -360, 360] for ends in ((1, 2), (1, 3), (2, 3))
]
COSTS = [[2, 0, 0, 3, 0.01, price, 0] for price in (12, 25, 80)]


def tables(bus, mvar, q_min, q_max):
    units = [(1, 90, 0, 150, -150, 300, 0), (2, 30, 0, 40, -40, 200, 0)]
    units.append((bus, -120, mvar, q_max, q_min, 0, -240))
    gen = [[*unit[:5], 1.02, 100, 1, *unit[5:], *[0] * 11] for unit in units]
    return {"bus": BUS, "gen": gen, "branch": BRANCH, "gencost": COSTS}


def written(tmp_path, case):
    text = "function mpc = three\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in case.items():
        text += f"mpc.{name} = [" + ";\n".join(" ".join(map(str, row)) for row in rows) + "];\n"
    (tmp_path / "three.m").write_text(text)
    return tmp_path / "three.m"


@pytest.mark.parametrize("load", [(3, -60, -120, 0), (2, -60, -120, 0), (3, 6, 0, 12)])
def test_a_dispatchable_load_keeps_its_power_factor(tmp_path, load):
    case = tables(*load)
    path = written(tmp_path, case)
    result = rpd.reactive_dispatch(path, objective="cost")
    ratio, (unit,) = load[1] / -120, result.net.res_sgen.itertuples()
    assert result.feasible and unit.q_mvar == pytest.approx(ratio * unit.p_mw)
    assert rpd.verify(path, result.controls).loss_mw == pytest.approx(result.loss_mw)

    # For PYPOWER, the load is a fixed one at that power factor.
    def cost(p_mw):
        own = {name: np.array(rows, float) for name, rows in case.items()}
        own["bus"][load[0] - 1, 2:4] -= p_mw, ratio * p_mw
        own["gen"], own["gencost"] = own["gen"][:2], own["gencost"][:2]
        solved = runopf({"version": "2", "baseMVA": 100.0, **own}, ppoption(VERBOSE=0, OUT_ALL=0))
        return solved["f"] + 0.01 * p_mw**2 + 80 * p_mw if solved["success"] else np.inf

    assert result.cost == pytest.approx(cost(unit.p_mw + 0.001), abs=1)
    assert result.cost < min(cost(p_mw) for p_mw in (unit.p_mw + 2, max(unit.p_mw - 2, -240))) + 0.1


def test_a_load_without_a_power_factor_or_off_it_gets_a_warning(tmp_path):
    for load, words in (((3, -60, -120, 50), "keep no power factor"), ((3, 0, -120, 0), "not fit")):
        result = rpd.reactive_dispatch(written(tmp_path, tables(*load)), objective="cost")
        assert words in " ".join(result.warnings)


def test_no_reactive_cost_vanishes(tmp_path):
    active = [[1, 0, 0, 2, 0, 0, 300, 3000], *([*row, 0] for row in COSTS[1:])]
    reactive = [[2, 0, 0, 3, 1, 0, 0, 0], [2, 0, 0, 4, 1, 0, 0, 0], [2, 0, 0, 1, 0, 0, 0, 0]]
    case = tables(3, -60, -120, 0) | {"gencost": active + reactive}
    result = rpd.reactive_dispatch(written(tmp_path, case), objective="cost")
    (note,) = (note for note in result.warnings if "cost of the reactive power" in note)
    assert "ext_grid 0" in note and "gen 0" in note and "sgen" not in note
    slack = result.units.iloc[0]
    assert slack.cost == pytest.approx(10 * slack.p_mw)
