"""An outage is what would happen: DC lines stop, and parallel circuits go out one at a time."""

import pandapower as pp
import pytest

import rpd
from rpd.errors import InputError
from rpd.grid.copies import copy_net
from tests.flow import plain
from tests.stability import nets


def screened(net, outages=None, **options):
    result = rpd.screen_contingencies(net, outages=outages, **options)
    assert not any("disagrees" in note for note in result.notes)
    return result.outages.set_index("element")


@pytest.mark.parametrize("p_mw", [40, -40])
@pytest.mark.parametrize("cut", ["line 0", "line 2"])
def test_a_dc_line_stops_when_either_end_goes_dark(p_mw, cut):
    net = nets.grid([0, 1, 2, 3])
    for a, b in [(0, 1), (0, 2), (2, 3)]:
        nets.line(net, a, b, 0.1, 0.02)
    pp.create_load(net, 2, 70, 10)
    pp.create_dcline(net, 1, 3, p_mw, 2, 0.3, 1.0, 1.0)
    rest = nets.without(net, f"{cut} + dcline 0")
    vm = nets.runpp(rest)
    for confirm in (0, 1):
        row = screened(net, cut, confirm=confirm).iloc[0]
        assert row.min_vm_pu == pytest.approx(vm.min())
        assert row.max_loading_percent == pytest.approx(rest.res_line.loading_percent.max())
        assert row.loss_mw == pytest.approx(rest.res_line.pl_mw.sum())
        assert (row.cut_load_mw, row.cut_generation_mw) == (0, 0)


def bundled_and_separate():
    """Three lines and two transformers, as two elements and as five."""
    bundled = nets.grid([0, 1])
    pp.create_line_from_parameters(bundled, 0, 1, 20, 0.1, 0.4, 10, 0.15, parallel=3)
    plain.add_trafo(bundled, 1, pp.create_bus(bundled, 20), parallel=2, tap_pos=1)
    pp.create_load(bundled, 2, 45, 10)
    separate = copy_net(bundled)
    separate.line = separate.line.loc[[0, 0, 0]].reset_index(drop=True).assign(parallel=1)
    separate.trafo = separate.trafo.loc[[0, 0]].reset_index(drop=True).assign(parallel=1)
    return bundled, separate


@pytest.mark.parametrize("confirm", [0, 5])
def test_one_circuit_goes_out_unless_more_are_named(confirm):
    bundled, separate = bundled_and_separate()
    pairs = {
        "line 0": "line 0",
        "trafo 0": "trafo 0",
        "line 0 + line 0 + trafo 0": "line 0 + line 1 + trafo 0",
        "trafo 0 all": "trafo 0 + trafo 1",
    }
    ours = screened(bundled, list(pairs), confirm=confirm, margins=3).loc[list(pairs)]
    theirs = screened(separate, list(pairs.values()), margins=3).loc[list(pairs.values())]
    assert ours.status.tolist() == theirs.status.tolist() == ["ok", "ok", "violated", "islanded"]
    for name in (
        "min_vm_pu",
        "max_loading_percent",
        "loss_mw",
        "min_eigenvalue",
        "max_load_factor",
    ):
        assert ours[name].tolist() == pytest.approx(theirs[name].tolist(), abs=1e-6, nan_ok=True)
    assert set(screened(bundled).status) == {"ok"}
    with pytest.raises(InputError, match="more often than its 2 circuits"):
        screened(bundled, "trafo 0 all + trafo 0")


def test_a_secure_dispatch_keeps_the_limits_with_one_circuit_out_at_its_tap():
    bundled, _ = bundled_and_separate()
    bundled.bus["min_vm_pu"], bundled.bus["max_vm_pu"] = [0.95, 0.9, 0.985], [1.0, 1.1, 1.1]
    result = rpd.reactive_dispatch(bundled, secure=True)
    assert result.secure and "islanded" not in set(result.outages.status)
    rest = result.apply(bundled)
    rest.trafo.parallel = 1
    assert nets.runpp(rest)[2] >= 0.985
