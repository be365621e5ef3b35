import random
from contextlib import suppress

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rpd
from rpd.errors import InputError
from rpd.grid.controls import controls_table
from rpd.io.tables.settings import apply_settings
from tests.io.substation import substation

HEADER = "control,bus,to_bus,element,index,value\n"
ROWS = """vm_pu,1,,,,1.03
vm_pu,,,gen,0,1.02
tap_ratio,4,3,trafo,0,0.97
tap_pos,,,trafo,1,2
shunt_mvar,4,,,,4.5
q_mvar,5,,,,-0.25
"""


def state(net):
    columns = (net.ext_grid.vm_pu, net.gen.vm_pu, net.trafo.tap_pos[:2], net.shunt.step)
    return [*np.concatenate(columns), *net.sgen.q_mvar]


@pytest.fixture(scope="module")
def apply(tmp_path_factory):
    path = tmp_path_factory.mktemp("settings") / "settings.csv"

    def run(text, net=None, encoding="utf-8"):
        net = net or substation()
        path.write_bytes(text.encode(encoding))
        apply_settings(net, path)
        return state(net)

    return run


def test_every_kind_of_row(apply):
    assert apply(HEADER + ROWS) == [1.03, 1.02, -2, 2, 3, -0.25]


def test_a_spreadsheets_spelling(apply):
    text = "Settings\r\nControl;Bus;To bus;Element;Index;Value;Remarks\r\n" + ROWS.upper()
    assert apply(text.replace(",", ";").replace(".", ","), encoding="utf-16") == apply(
        HEADER + ROWS
    )


def test_any_bus_of_an_electrical_bus_sets_all_its_sources(apply):
    net = substation()
    for bus in pp.create_buses(net, 2, 100, index=[30, 31]):
        pp.create_switch(net, 3, bus, "b")
    pp.create_gen(net, 30, 1)
    assert apply("control,bus,value\nvm_pu,31,1.04", net)[1:3] == [1.04, 1.04]


def test_a_table_of_controls_reads_back_and_notices_another_set_up():
    case = rpd.load_case(substation())
    table = controls_table(case.net, case.controls, np.array([1.05, 1.04, -1, 1, 0]))
    apply_settings(case.net, table)
    assert state(case.net) == [1.05, 1.04, -1, 1, 0, 0.5]
    case.net.trafo.loc[0, "tap_step_percent"] = 2.0
    with pytest.raises(InputError, match=r"gives ratio 0\.98 in this network, but .* 0\.985"):
        apply_settings(case.net, table)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("tap_ration,3,4,,,1", "Did you mean 'tap_ratio'"),
        ("vm_pu,,,,,1", "names no place"),
        ("vm_pu,2,,,,1", "nothing in service that takes vm_pu at bus 2"),
        ("vm_pu,99,,,,1", "at bus 99"),
        ("vm_pu,3,,ext_grid,0,1", "at element ext_grid, index 0, bus 3"),
        ("vm_pu,1,,,,1", "ext_grid 0 .* is set twice"),
        ("vm_pu,3,,,,102", "in per unit"),
        ("vm_pu,3.5,,,,1", "not a whole number"),
        ("vm_pu,3,,,,", "has no value"),
        ("tap_pos,3,4,,,1", r"could be trafo 0 \(3-4\), trafo 1"),
        ("tap_pos,2,4,,,1", "nothing in service that takes tap_pos"),
        ("tap_ratio,,,trafo,1,1", "Give its tap_pos instead"),
        ("tap_pos,,,trafo,0,-100", "would have a ratio of -0.5"),
    ],
)
def test_a_faulty_row_is_named_and_nothing_is_set(apply, row, message):
    net = substation()
    with pytest.raises(InputError, match=f"settings.csv, row 3.*{message}"):
        apply(f"{HEADER}vm_pu,1,,,,1.03\n{row}", net)
    assert state(net) == state(substation())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("control,bus\nvm_pu,1", "'value' is missing"),
        ("control,bus,valu\nvm_pu,1,1", "Did you mean 'value'"),
        ("control,bus,value,after\nvm_pu,1,1,1.02", "both 'value' and 'after'"),
        (HEADER, "no settings in it"),
    ],
)
def test_faulty_tables(apply, text, message):
    with pytest.raises(InputError, match=message):
        apply(text)


def test_other_things_are_no_settings(tmp_path):
    (tmp_path / "result.json").write_text('{"kind": "flow", "format_version": 1}')
    with pytest.raises(InputError, match="kind 'flow' holds no control settings"):
        apply_settings(substation(), tmp_path)
    with pytest.raises(InputError, match="give a file, a DataFrame or a dispatch result"):
        apply_settings(substation(), [1.0])


CELLS = ["", "0", "-1", "1e308", "1e-320", "9" * 30, "nan", "inf", "x", '"', "1,5", "\0", "trafo3w"]


@settings(max_examples=40)
@given(st.integers(0, 10**9))
def test_damage_gives_our_own_error(apply, seed):
    rng, rows = random.Random(seed), [row.split(",") for row in (HEADER + ROWS).splitlines()]
    rng.choice(rows)[rng.randrange(6)] = rng.choice([*CELLS, *rng.choice(rows)])
    with suppress(InputError):
        assert pd.Series(apply("\n".join(map(",".join, rows)))).abs().max() < np.inf
