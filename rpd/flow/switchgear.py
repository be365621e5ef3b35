"""Resolves any outage of a compiled case, with the switches that it opens or closes."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from rpd.errors import InputError
from rpd.flow.evaluator import Evaluator
from rpd.flow.outages import Topology
from rpd.flow.points import Outage
from rpd.flow.sections import Sections
from rpd.flow.splits import Split
from rpd.grid.elements import Element, flags, grouped, joining_switches, rows_of


class Switchgear:
    def __init__(self, evaluator: Evaluator) -> None:
        self._net, self._model = evaluator.reference.net, evaluator.model
        self.topology = Topology(evaluator.model)

    @cached_property
    def _sections(self) -> Sections:
        return Sections(self._net, self._model)

    @cached_property
    def _is_closed(self) -> dict[int, bool]:
        """The position of each switch that joins buses or a branch's end without impedance."""
        sections = self._sections
        return dict(zip(sections.switches.tolist(), sections.closed.tolist(), strict=True))

    @cached_property
    def _ties_at(self) -> dict[int, list[Element]]:
        """The closed switches that join each bus to others of its node."""
        switch = self._net.switch
        ties = switch[joining_switches(self._net, self._model.buses) & flags(switch, "closed")]
        rows = zip(ties.index.tolist(), rows_of(ties, "bus", "element"), strict=True)
        return grouped((bus, ("switch", index)) for index, buses in rows for bus in buses)

    def knows(self, element: Element) -> bool:
        """Whether the element is in service, energised, and of a kind that can be taken out."""
        return self.topology.knows(element) or self._is_tie(element)

    def single(self, element: Element) -> Outage:
        if element[0] in ("bus", "switch"):
            return self.outage([element])
        return self.topology.single(element)

    def outage(self, named: Sequence[Element], closing: Collection[int] = ()) -> Outage:
        """These elements go out, which opens a switch, and the switches in `closing` close."""
        for index in (index for index in closing if self._is_closed.get(index, True)):
            raise InputError(
                f"switch {index} cannot be closed: it is closed already, has an impedance, or has "
                "no supply on one side. Choose another, or close it in the case and open it here."
            )
        ties = (tie for kind, bus in named if kind == "bus" for tie in self._ties_at[bus])
        named = [*named, *dict.fromkeys(tie for tie in ties if tie not in named)]
        operated = frozenset([*closing, *(e[1] for e in named if self._is_tie(e))])
        model = self._sections.switched(operated).model if operated else self._model
        if not closing and model.size == self._model.size:  # other switches still join the buses
            return self.topology.outage(named)
        outage = Topology(model).outage(named)._replace(closed=tuple(closing))
        # The compiled model solves it as no outage at all, and its results are then replaced.
        none, split = np.empty(0, np.int64), Split(outage, self._sections, operated)
        return outage._replace(
            branches=none, dead=none, lost=(), thinned=(), dc_loss_mw=0.0, split=split
        )

    def _is_tie(self, element: Element) -> bool:
        return element[0] == "switch" and self._is_closed.get(element[1], False)
