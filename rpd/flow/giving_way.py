"""The generators that may stand at a reactive limit, in a study whose others must keep theirs.

A set-point that a study recommends has to be held, so that generator's limits are constraints.
Any other generator does what it does in operation: at a limit, it lets its voltage go.
"""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Bools, Floats, Ints
from rpd.flow.points import Points


@dataclass(frozen=True)
class GivingWay:
    """Each array has an entry for each node."""

    always: Bools
    """Those that give way at any settings, and after outages too."""
    unmoved: Bools
    """Those that do so in the intact network, as long as their set-point is the present one."""
    control: Ints
    """The control that is each node's set-point, or -1."""
    side: Ints | None = None
    """The limit at which each stands in a state near those to be solved. It only saves time."""

    def at(self, points: Points, present: Floats) -> Bools:
        """(points or 1, nodes)."""
        if points.outages is not None or not self.unmoved.any():
            return self.always[None]
        settings = present[None] if points.settings is None else points.settings
        stays = np.pad(settings == present, ((0, 0), (0, 1)), constant_values=True)
        return self.always | (self.unmoved & stays[:, self.control])

    def holding_all_set_points(self) -> "GivingWay":
        """The same, if a control that is left alone counts as set like any other."""
        return replace(self, unmoved=np.zeros_like(self.unmoved))

    def frozen(self, settings: Floats, present: Floats) -> "GivingWay":
        """For the same network with these settings written into it, and no controls left."""
        unmoved = self.at(Points(settings=settings[None]), present)[0]
        return GivingWay(self.always, unmoved, np.full(len(unmoved), -1))
