"""A solved operating point, and the states that outages make of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from rpd.flow.fast import FastEngine
from rpd.flow.lanes import WIDTH
from rpd.flow.model import Flows
from rpd.flow.points import Outage, Points

if TYPE_CHECKING:
    from rpd.flow.reference.engine import PandapowerEngine

_BATCH_VALUES = 2**16  # nodes times outages: small arrays stay in cache, and bound the memory


@dataclass(frozen=True)
class State:
    """One point with any settings, scaling and added units. It is the parent of its outages."""

    engine: "FastEngine | PandapowerEngine"
    """It solves the outages."""
    points: Points
    flows: Flows
    threads: int = 1

    def after(self, outages: Sequence[Outage]) -> Points:
        """This point with each of the outages."""
        points = replace(self.points, outages=outages)
        # Without changes, an engine starts from the case's own state, reactive limits and all.
        if self.points.settings is None or not self.flows.converged[0]:
            return points
        return replace(points, start=self.flows.voltage[0])

    def batches(self, count: int) -> list[slice]:
        """The parts in which so many outages are solved."""
        nodes = self.engine.model.size if self.engine.name == "fast" else _BATCH_VALUES
        size = WIDTH * max(2, _BATCH_VALUES // (nodes * WIDTH))
        return [slice(first, first + size) for first in range(0, count, size)]

    def sweep(
        self, outages: Sequence[Outage], q_limits: bool, *, retry: bool = True
    ) -> Iterator[tuple[slice, Flows]]:
        """Solve the outages a batch at a time. Each batch comes with its rows in `outages`."""
        for rows in self.batches(len(outages)):
            points = self.after(outages[rows])
            flows = self.engine.solve(points, q_limits=q_limits, retry=retry, threads=self.threads)
            yield rows, flows
