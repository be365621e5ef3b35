"""Resolves any outage of a compiled case, those that open switches without impedance too."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rpd.core.graphs import islands
from rpd.flow.evaluator import Evaluator, compile_case
from rpd.flow.outages import Topology
from rpd.flow.points import Outage
from rpd.flow.reference.engine import PandapowerEngine
from rpd.flow.splits import Split
from rpd.grid.elements import CONTROL_FLAG, Element, assign, flags, numbers, rows_of

_TIE_PU = 1e-4
"""The impedance that a switch has until it is opened. It decides only where Newton starts."""


class Switchgear:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self.topology = Topology(evaluator.model)

    @cached_property
    def _ties(self) -> dict[int, tuple[int, int]]:
        """The buses of each closed switch that lies within a node."""
        switch, buses = self._evaluator.case.net.switch, self._evaluator.model.buses
        tied = (switch.et == "b") & flags(switch, "closed") & (numbers(switch, "z_ohm", 0) <= 0)
        ties = switch[tied & switch.bus.isin(buses) & switch.element.isin(buses)]
        return dict(zip(ties.index.tolist(), rows_of(ties, "bus", "element"), strict=True))

    @cached_property
    def _ties_at(self) -> dict[int, list[int]]:
        at_bus = defaultdict(list)
        for index, buses in self._ties.items():
            for bus in buses:
                at_bus[bus].append(index)
        return at_bus

    def knows(self, element: Element) -> bool:
        """Whether the element is in service, energised, and of a kind that can be taken out."""
        return self.topology.knows(element) or (element[0] == "switch" and element[1] in self._ties)

    def single(self, element: Element) -> Outage:
        if element[0] in ("bus", "switch"):
            return self.outage([element])
        return self.topology.single(element)

    def outage(self, named: Sequence[Element]) -> Outage:
        opened = {index for kind, index in named if kind == "switch" and index in self._ties}
        opened |= {tie for kind, bus in named if kind == "bus" for tie in self._ties_at[bus]}
        if not opened or not self._part_a_node(opened):
            return self.topology.outage(named)
        split = self._split(sorted(opened), named)
        # The whole model solves it as no outage at all, and its results are then replaced.
        none = np.empty(0, np.int64)
        return split.outage._replace(
            branches=none, dead=none, lost=(), thinned=(), dc_loss_mw=0.0, split=split
        )

    def _part_a_node(self, opened: set[int]) -> bool:
        buses, ends = np.unique(list(self._ties.values()), return_inverse=True)
        ends, is_open = ends.reshape(-1, 2), np.isin(list(self._ties), list(opened))
        first, second = islands(len(buses), ends[~is_open])[ends[is_open]].T
        return bool((first != second).any())

    def _split(self, opened: list[int], named: Sequence[Element]) -> Split:
        whole = self._evaluator
        case = replace(whole.case, net=whole.reference.net).copy()
        net = case.net
        assign(net.switch, list(self._ties), "in_ka", np.nan)  # the whole model does not rate them
        kv = net.bus.vn_kv[net.switch.bus[opened]].to_numpy()
        assign(net.switch, opened, "z_ohm", _TIE_PU * kv**2 / net.sn_mva / whole.model.power_unit)
        # A generator that only followed another one's set-point must still do so when parted.
        owners = {cell: k for k, control in enumerate(whole.controls) for cell in control.cells}
        for kind in ("ext_grid", "gen"):
            assign(net[kind], [index for of, index, _ in owners if of == kind], CONTROL_FLAG, 1)

        modelled = whole.mismatch is None
        engine, dispatched = "fast" if modelled else "auto", bool(owners) and not case.regulate
        own = compile_case(
            case, engine=engine, controls=dispatched, new_inverters=whole.fast.regulated
        )
        # With the switches open the two nets are the same, so that only one need be kept.
        reference = PandapowerEngine(whole.reference.net, own.controls, own.fast, modelled=modelled)
        controls = np.array([owners[control.cells[0]] for control in own.controls], np.int64)
        return Split(Topology(own.model).outage(named), own.fast, reference, controls)
