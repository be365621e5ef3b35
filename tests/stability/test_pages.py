import pandas as pd
import pytest

import rpd
from rpd.report.terminal import terminal_text
from tests.stability import nets

NAME = "<b>$x^$</b> [red]"
LISTED = pd.DataFrame({"name": [NAME, "=1+1", ""], "outage": ["line 0", "line 5", "gen 0+gen 1"]})
RAISED = pd.DataFrame({"control": ["vm_pu"], "bus": [70], "value": [1.03]})
STUDIES = {
    "modal": lambda: rpd.modal_analysis(nets.quirky()),
    "margin": lambda: rpd.loading_margin(nets.quirky(), q_limits=True, qv=44),
    "contingency": lambda: rpd.screen_contingencies(
        nets.quirky(), outages=[LISTED, "all"], confirm=0
    ),
    "comparison": lambda: rpd.compare_dispatches(
        nets.quirky(), against=RAISED, outages=LISTED, confirm=0
    ),
    "blackout": lambda: rpd.screen_contingencies(nets.two_bus(), outages="ext_grid 0"),
    "nothing": lambda: rpd.screen_contingencies(nets.grid([0])),
}


@pytest.mark.filterwarnings("ignore:network.m is not written")
@pytest.mark.parametrize("study", STUDIES)
def test_a_saved_result_shows_the_same_page(study, tmp_path):
    result = STUDIES[study]()
    result.save(tmp_path)
    assert terminal_text(rpd.load_result(tmp_path)) == terminal_text(result)
    html = (tmp_path / "report.html").read_text()
    assert NAME not in html
    assert ("&lt;b&gt;$x^$" in html) == (study in ("contingency", "comparison"))
    if study == "contingency":
        assert "'=1+1" in (tmp_path / "outages.csv").read_text()
        again = rpd.screen_contingencies(nets.quirky(), outages=tmp_path / "outages.csv", confirm=0)
        assert sorted(again.outages["name"]) == sorted(result.outages["name"])
