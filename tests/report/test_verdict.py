import pandapower as pp
import pandas as pd
import pytest

import rpd
from rpd.core.headings import heading
from rpd.core.verdict import short_name
from rpd.core.violations import Breaches, size_text
from rpd.report.terminal import terminal_text
from tests.report.nets import HOSTILE, feeder


@pytest.fixture(scope="module")
def net():
    net = feeder()
    net.name = "feeder"
    pp.runpp(net, numba=False)
    return net


def test_a_flow_leads_with_its_violations(net):
    result = rpd.power_flow(net)
    verdict, vm = result.verdict(), net.res_bus.vm_pu
    count = (vm.drop(0) < 0.95).sum()
    assert verdict.holds is False and result.solved
    assert verdict.headline == f"LIMITS VIOLATED in feeder: 1 overload and {count} undervoltages."
    assert verdict.worst == (
        f"The overload is at trafo 0 ({HOSTILE[1]}) from bus 0 to 100: "
        f"{net.res_trafo.loading_percent[0]:.1f} % against 100 %. The worst undervoltage is at "
        f"bus 179 ({HOSTILE[0]}): {vm.min():.4f} pu against 0.95 pu."
    )
    assert "reinforce" in verdict.advice and "`rpd dispatch feeder`" in verdict.advice
    assert result.summary().startswith(f"{verdict.headline} {verdict.worst} It loses")

    text = terminal_text(result)
    order = [verdict.headline, verdict.advice, "Load is 5.53 MW", "Note: ", "Violated limits"]
    assert sorted(order, key=text.index) == order and "Loading, %" in text


def test_limits_that_are_ignored_are_not_said_to_hold_in_silence():
    settings = pd.DataFrame({"control": ["vm_pu"], "bus": [0], "value": [1.09]})
    result = rpd.verify(feeder(), settings, ignore="ratings")
    assert result.verdict().holds and "Ratings are ignored." in result.summary()


def test_a_dispatch_says_what_was_there_before(tmp_path):
    result = rpd.reactive_dispatch("ieee14", method="nlp")
    before = rpd.power_flow("ieee14").violations
    assert result.base_violations[["limit", "bus"]].equals(before[["limit", "bus"]])
    verdict = result.verdict()
    assert verdict.holds and verdict.headline.startswith("All limits hold") and not verdict.worst
    assert "3 overvoltages" in verdict.before and "bus 8: 1.0900 pu" in verdict.before


def test_an_outage_is_not_blamed_for_what_the_intact_network_breaks():
    net = feeder()
    net.switch.closed = True
    net.line.loc[500, "max_i_ka"] = 0.1
    verdict = rpd.screen_contingencies(net, outages="line 112", confirm=0).verdict()
    assert verdict.holds is False and verdict.headline.startswith("NOT SECURE")
    assert verdict.worst.startswith("The overload is at line 500 from bus 110")
    assert "after line 112 (111-112)" in verdict.worst and "trafo 0" in verdict.before


def test_the_worst_of_each_kind_is_named_whatever_the_order():
    rows = [
        ("max_q_mvar", "gen", 4, 7, None, 900.0, 10.0),
        ("min_vm_pu", "bus", 3, 3, None, 0.94, 0.95),
        ("min_vm_pu", "bus", 5, 5, None, 0.88, 0.9),
        ("min_eigenvalue", "network", None, None, None, 1.0, 2.0),
    ]
    table = pd.DataFrame(
        rows, columns=["limit", "element", "index", "bus", "to_bus", "value", "bound"]
    )
    broken = Breaches(table, {"buses": [3, 5, 7], "names": ["", "Quay", ""]})
    assert broken.counts().startswith("2 undervoltages, 1 broken reactive limit and 1 broken eig")
    assert broken.worst().startswith("The worst undervoltage is at bus 5 (Quay): 0.8800 pu")
    assert "gen 4 on bus 7" in broken.worst() and "in the network: 1.0000" in broken.worst()
    assert broken.buses() == (5, 7)


def test_a_small_excess_shows():
    row = {"limit": "max_vm_pu", "value": 1.050012, "bound": 1.05}
    assert size_text(row) == "1.05001 pu against 1.05 pu"
    row = {"limit": "max_loading_percent", "value": 100.004, "bound": 100}
    assert size_text(row) == "100.004 % against 100 %"


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("loading_percent", "Loading, %"),
        ("base_vm_pu", "Voltage before, pu"),
        ("min_vm_pu_against", "Min voltage (against), pu"),
        ("max_q_mvar", "Max Q, Mvar"),
        ("from_bus_name", "From name"),
        ("Feasible %", "Feasible %"),
    ],
)
def test_headings_are_words_and_units(key, words):
    assert heading(key) == words


def test_only_a_long_path_is_shortened():
    assert short_name({"case": r"C:\studies\2031\winter peak\north.raw"}) == "north.raw"
    assert short_name({"case": "grids/north.raw"}) == "grids/north.raw"
