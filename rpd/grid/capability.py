"""A generator's reactive limits as a function of its active power."""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Floats


@dataclass(frozen=True)
class Capability:
    """Beyond its first and last point, a curve keeps the values that it has there."""

    p_mw: Floats
    min_q_mvar: Floats
    max_q_mvar: Floats
    stepped: bool
    """Whether each point's limits hold up to the next point, instead of a straight line."""
    output_mw: float
    """The generator's present output, with its scaling."""

    def limits(self) -> tuple[Floats, Floats]:
        """The least and the most Mvar at the present output."""
        return self.limits_at(np.asarray(self.output_mw))

    def limits_at(self, p: Floats) -> tuple[Floats, Floats]:
        if self.stepped:
            point = np.maximum(np.searchsorted(self.p_mw, p, side="right") - 1, 0)
            return self.min_q_mvar[point], self.max_q_mvar[point]
        return np.interp(p, self.p_mw, self.min_q_mvar), np.interp(p, self.p_mw, self.max_q_mvar)
