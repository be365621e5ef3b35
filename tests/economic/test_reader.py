import io

import numpy as np
import pandas as pd
import pytest

import rpd
from rpd.economic.catalogue import bundled_file, bundled_systems, is_economic
from rpd.economic.options import ModelOptions
from rpd.economic.reader import load_system

HEADER = "unit,p_min_mw,p_max_mw,c0,c1,c2"
TWO = f"{HEADER}\n1,10,100,5,8,0.01\n2,10,100,5,9,0.01\n"
ZONES = "unit,zone_low_mw,zone_high_mw\n"
RAMPS = "unit,p0_mw,ramp_up_mw,ramp_down_mw\n"


def frame(text):
    return pd.read_csv(io.StringIO(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADER}\n1,120,80,5,8,0", r"units.csv, row 2: p_min_mw \(120\) is above p_max_mw"),
        (f"{HEADER}\n1,0,50,5,8,0\n1,60,90,5,8,0", "row 3: unit 1 has a gap .* 50 to 60"),
        (f"{HEADER}\n1,0,50,5,8,0\n1,40,90,5,8,0", "row 3: .* overlap, from 40 to 50"),
        (f"{HEADER}\n1,0,50,5,8,0\n1,0,50,5,8,0", "overlap, from 0 to 50"),
        (f"{HEADER}\n1,0,50,5,,0", "row 2: c1 has no value"),
        (f"{HEADER}\n1,0,50,5,cheap,0", "row 2, c1"),
        (f"{HEADER}\n1,0,50,5,8,1e200", "c2 .* is too large"),
        (f"{HEADER}\n", "no units"),
        (f"{HEADER}\nNorth,0,50,5,8,0\nNORTH,50,90,5,8,0", "is 'NORTH' the unit 'North'"),
        (f"{HEADER},notes\n1,0,50,5,8,0,old\nTotal,0,50,5,8,0,", "'Total' is no unit"),
        ("unit,p_min_mw,p_max_mw,c0,c1\n1,0,50,5,8", "no column 'c2'"),
        (f"{HEADER},valve_e\n1,0,50,5,8,0,300", "valve_e is given without valve_f"),
        (f"{HEADER},valve_e,valve_f\n1,0,50,5,8,0,,0.1", "valve_f is given without valve_e"),
        (f"{HEADER},valve_e,valve_f\n1,0,50,5,8,0,3,1e9", "radians per MW"),
        (f"{HEADER},ramp_up_mw\n1,0,50,5,8,0,3", "needs p0_mw"),
    ],
)
def test_bad_units_are_refused(tmp_path, text, message):
    (tmp_path / "units.csv").write_text(text)
    with pytest.raises(rpd.InputError, match=message):
        load_system(tmp_path / "units.csv")


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("zones", ZONES + "3,20,30", "no unit '3'"),
        ("zones", ZONES + "1,30,20", "not below"),
        ("zones", ZONES + "1,0,60\n1,50,200", "leaves unit 1 no output"),
        ("ramps", RAMPS + "1,200,10,10", "cannot ramp into its range"),
        ("ramps", RAMPS + "1,50,10,-10", "negative"),
        ("ramps", RAMPS + "1,50,10,10\n1,60,10,10", "already has other ramps"),
        ("losses", "unit,b1,b2\n1,0,0", "no row for unit 2"),
        ("losses", "unit,b1,b2\n1,0.02,0\n2,0,0.02", "divide per-unit values"),
        ("losses", "unit,b1,b2,b00_mw\n1,0,0,1\n2,0,0,2", "give it once"),
    ],
)
def test_bad_constraints_are_refused(option, text, message):
    with pytest.raises(rpd.InputError, match=message):
        load_system(frame(TWO), ModelOptions(**{option: frame(text)}))


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(rpd.InputError, match="Did you mean 'valve40'"):
        load_system("valv40")


def test_own_tables_in_any_order_give_the_bundled_answer(tmp_path):
    units, zones, ramps, losses = (
        pd.read_csv(bundled_file("gaing6", part)) for part in ("", "zones", "ramps", "losses")
    )
    units.merge(ramps)[::-1].to_excel(tmp_path / "units.xlsx", index=False)
    own = rpd.economic_dispatch(tmp_path / "units.xlsx", 1263, zones=zones[::-1], losses=losses)
    assert own.cost == pytest.approx(15449.8995, abs=1e-4)
    assert own.units.unit.tolist() == [6, 5, 4, 3, 2, 1]


def test_zones_are_open_and_overlapping_ones_merge():
    zones = frame(ZONES + "1,20,30\n1,30,50\n1,40,60")
    system = load_system(frame(TWO), ModelOptions(zones=zones))
    assert system.units[0].allowed == [(10, 20), (30, 30), (60, 100)]
    assert system.nearest_allowed(np.array([[27.0, 5], [50, 50]])).tolist() == [[30, 10], [60, 50]]


def test_parts_can_be_ignored():
    system = load_system("gaing6", ModelOptions(ignore=["zones", "ramps", "losses"]))
    assert system.losses is None and system.units[0].allowed == [(100, 500)]


def test_the_catalogue():
    systems = bundled_systems().set_index("name")
    assert len(systems) == 7 and systems.loc["multifuel10"].tolist()[:2] == [10, 2700]
    assert all(map(is_economic, ["valve3", "mine.CSV", frame(TWO)]))
    assert not any(map(is_economic, ["ieee14", "case.m", "net.json", {}]))
