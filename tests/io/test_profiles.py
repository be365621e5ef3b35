import pandas as pd
import pytest

from rpd.errors import InputError
from rpd.io.tables.profiles import read_scenarios
from tests.io.substation import substation


def factors(net, **columns):
    read = read_scenarios(pd.DataFrame([columns]), net)
    return dict(zip(read.elements, read.values[0, read.followers.p_column], strict=True))


def test_the_closest_column_wins_and_motors_are_load():
    found = factors(substation(), load_at_4=2, load=3, dg=4, load_index_0=5)
    assert found == {("load", 0): 5, ("load", 1): 2, ("motor", 0): 3, ("sgen", 0): 4}


def test_remarks_are_skipped_and_a_row_of_totals_is_refused():
    assert factors(substation(), Remarks="windy", dg=2) == {("sgen", 0): 2}
    with pytest.raises(InputError, match="'Total' looks like a sum"):
        factors(substation(), scenario="Total", dg=2)


def test_a_tie_is_refused_until_a_closer_column_settles_it():
    net = substation()
    net.sgen["name"] = "Wind and PV park"
    with pytest.raises(InputError, match="both scale sgen 0"):
        factors(net, solar=1, wind=2)
    assert factors(net, solar=1, wind=2, sgen_index_0=3) == {("sgen", 0): 3}
