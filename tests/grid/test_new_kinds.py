"""The recipes of docs/architecture.md: a new kind reaches every consumer without an edit to it."""

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pytest

import rpd
from rpd.flow.limits import Limits
from rpd.flow.limits.kinds import Limit
from rpd.flow.points import Points
from rpd.grid import controls
from rpd.grid.controls.base import Control, Injection
from tests.flow import plain
from tests.stability import nets


@pytest.mark.parametrize(("column", "per_setting"), [("q_mvar", -1j), ("p_mw", -1)])
def test_a_new_control_is_dispatched_bounded_and_applied(column, per_setting):
    class StorageControl(Control):
        quantity = "storage"

        @classmethod
        def find(cls, net, *, fixed_too=False):
            return [cls((("storage", 0, column),), 1, None, -10.0, 10.0, net.storage[column][0])]

        def change(self, net):
            return Injection(per_setting)

    net = nets.two_bus()
    net.line.r_ohm_per_km = 3.0
    pp.create_storage(net, 1, 2, 10, q_mvar=3)
    controls.KINDS.append(StorageControl)
    try:
        result = rpd.reactive_dispatch(net, method="nlp", bound=True)
        result.apply(net)
    finally:
        controls.KINDS.remove(StorageControl)
    assert result.engine == "fast"
    assert net.storage[column][0] == pytest.approx(-10, abs=1e-4)
    nets.runpp(net)
    assert result.loss_mw == pytest.approx(net.res_line.pl_mw.sum())
    assert 0 <= result.gap_percent < 0.1


def test_a_new_limit_is_measured_and_reported():
    class Angle(Limit):
        names = ("min_va_degree", "max_va_degree")

        @classmethod
        def of(cls, case, model, post_outage):
            return cls(model, np.full(model.size, -3.0), np.full(model.size, 3.0))

        def values(self, flows):
            return np.angle(flows.voltage, deg=True)

        def place(self, k):
            return "bus", k, k, None

    @dataclass(frozen=True)
    class MoreLimits(Limits):
        angle: Angle

    net = nets.two_bus()
    evaluator = plain.compiled(net)
    limits = MoreLimits.of(evaluator.case, evaluator.model)
    (row,) = limits.violations(evaluator.fast.solve(Points())).itertuples()
    nets.runpp(net)
    assert (row.limit, row.bus, row.bound) == ("min_va_degree", 1, -3)
    assert row.value == pytest.approx(net.res_bus.va_degree[1])
