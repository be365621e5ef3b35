"""What must hold after an outage."""

from dataclasses import dataclass, replace

import numpy as np

from rpd.core.arrays import Floats
from rpd.flow.limits import Limits
from rpd.flow.model import Model
from rpd.grid.case import Case


@dataclass(frozen=True)
class Criteria:
    limits: Limits
    """The limits after an outage. They have the same columns as those of the intact network."""
    q_limits: bool = False
    """Whether a generator at a reactive limit lets its voltage go, and so cannot break it."""
    listed_growth_pu: float = 1e-4
    """A table leaves out an existing violation that an outage worsens by less."""

    @classmethod
    def of(cls, case: Case, model: Model, q_limits: bool = False) -> "Criteria":
        """The case's post-outage limits."""
        criteria = cls(Limits.of(case, model, post_outage=True))
        return criteria.with_q_limits() if q_limits else criteria

    def with_q_limits(self) -> "Criteria":
        """The same criteria, with reactive limits kept by the power flow and not judged."""
        unlimited = np.where(self.limits.columns_of(self.limits.reactive), np.inf, 0)
        return replace(self.widened(unlimited), q_limits=True)

    def widened(self, by_pu: Floats) -> "Criteria":
        """The same criteria, with each limit moved outwards by this much."""
        return replace(self, limits=self.limits.widened(by_pu))
