"""Operating points, stated as changes to a network. Both engines take them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rpd.core.arrays import Bools, Complexes, Floats, Ints
from rpd.grid.elements import Element
from rpd.grid.inverters import InverterCurves
from rpd.grid.scaling import Scaling

if TYPE_CHECKING:
    from rpd.flow.splits import Split


@dataclass(frozen=True)
class CircuitOutage:
    """A line or transformer that loses some of its parallel circuits."""

    element: Element
    branch: int
    circuits_left: int
    share: float
    """Of its admittance and its rating, what is left."""


class Outage(NamedTuple):
    """Elements out of service, and what that cuts off. `flow.outages` works it out.

    It states topology alone: the power that goes with an element is that of the point it is in.
    """

    elements: tuple[Element, ...]
    """Those named, and all that hangs on a named bus; not those that are only cut off."""
    branches: Ints
    """Those that carry nothing any more."""
    dead: Ints
    """The nodes that are cut off."""
    lost: tuple[int, ...] = ()
    """The rows of `Model.attached` that go out at nodes that keep their supply."""
    new_slacks: tuple[int, ...] = ()
    """The gens that take over in islands that have lost their slack: on its bus, if they can."""
    islanded: bool = False
    cut_load_mw: float = 0.0
    cut_generation_mw: float = 0.0
    """Both as the case states them, without any scaling."""
    thinned: tuple[CircuitOutage, ...] = ()
    """`elements` leaves these out, since some of their circuits stay in service."""
    dc_loss_mw: float = 0.0
    """The loss of the DC links that stop. All their converters are among `elements`."""
    stranded_links: tuple[str, ...] = ()
    """The DC links that stop only because an end is cut off."""
    closed: tuple[int, ...] = ()
    """The switches that close at the same time. Those that open are among `elements`."""
    split: "Split | None" = None
    """Set if it parts or joins nodes. It then changes nothing in the compiled model."""

    @property
    def new_slack(self) -> int | None:
        """The last of `new_slacks`. Only that one can stand on another bus than the old slack."""
        return self.new_slacks[-1] if self.new_slacks else None

    @property
    def solved_as(self) -> "Outage":
        return self.split.outage if self.split else self


INTACT = Outage((), np.empty(0, np.int64), np.empty(0, np.int64))
"""The outage of nothing."""


@dataclass(frozen=True)
class Units:
    """Added generators, as arrays of shape (points, units). A node of -1 is no unit."""

    node: Ints
    power: Complexes
    """Injected MW and Mvar."""
    vm_pu: Floats | None = None
    """The set-point of a PV unit, NaN for a PQ unit. A PV unit needs a PQ node to itself."""
    min_q_mvar: Floats | None = None
    max_q_mvar: Floats | None = None
    rated_mw: Floats | None = None
    curves: InverterCurves | None = None
    """What all of them follow, in per unit of `rated_mw`. It needs a regulated engine."""


@dataclass(frozen=True, kw_only=True)
class Points:
    """Each part has a row for every point, or one row for all; None changes nothing."""

    settings: Floats | None = None
    """A value for each control: a tap or bank is on a step, or at its present setting."""
    scaling: Scaling | None = None
    units: Units | None = None
    outages: Sequence[Outage] | None = None
    start: Complexes | None = None
    """A voltage for each node, where the model's own solution is too far to start from."""
    positions: Floats | None = None
    """As `settings`: where regulating taps and shunts come from, if not from where they rest."""
    gives_way: Bools | None = None
    """The nodes that stop at a reactive limit in a solve with those limits, if not all."""
    side: Ints | None = None
    """For such a solve, the limit at which each node starts: 1 upper, -1 lower, 0 none."""

    def __len__(self) -> int:
        factors = None if self.scaling is None else self.scaling.factors
        units = (self.units.node, self.units.power) if self.units else ()
        parts = (self.settings, factors, *units, self.outages, self.positions)
        return max((len(part) for part in parts if part is not None), default=1)

    def only(self, point: int) -> "Points":
        return self.some([point])

    def some(self, points: Ints | list[int]) -> "Points":
        def row(part: Any) -> Any:
            if part is None or isinstance(part, InverterCurves) or len(part) == 1:
                return part
            return part[points] if isinstance(part, np.ndarray) else [part[k] for k in points]

        scaling, units = self.scaling, self.units
        return Points(
            settings=row(self.settings),
            scaling=scaling and replace(scaling, factors=row(scaling.factors)),
            units=units and Units(*(row(getattr(units, f.name)) for f in fields(units))),
            outages=row(self.outages),
            positions=row(self.positions),
            gives_way=row(self.gives_way),
            side=row(self.side),
            start=None if self.start is None else row(np.atleast_2d(self.start)),
        )
