"""What operators add to a dispatch."""

import pytest

import rpd


@pytest.mark.parametrize(
    ("fix", "quantities", "slack"),
    [("taps", {"vm_pu", "shunt_step"}, True), ("taps,shunts,slack", {"vm_pu"}, False)],
)
def test_fixed_controls_stay_as_they_are(fix, quantities, slack):
    result, before = rpd.reactive_dispatch("ieee14-orpd", fix=fix), rpd.load_case("ieee14-orpd").net
    assert result.feasible and set(result.controls.control) == quantities
    assert result.net.trafo.tap_pos.equals(before.trafo.tap_pos)
    assert (result.net.ext_grid.vm_pu[0] != before.ext_grid.vm_pu[0]) == slack
    with pytest.raises(rpd.InputError, match="Did you mean 'taps'"):
        rpd.reactive_dispatch("ieee14-orpd", fix="tap")
