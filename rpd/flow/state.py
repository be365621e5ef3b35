"""What a solver has found for a batch of points, while it is still being worked on."""

from dataclasses import dataclass

from rpd.core.arrays import Bools, Complexes, Floats, Ints


@dataclass
class State:
    """One row for each point. The numbers of a point that did not converge mean nothing."""

    converged: Bools
    voltage: Complexes
    vm: Floats
    power: Complexes
    """What each node sends into the network."""
    q: Floats
    """What each node's voltage sources supply."""

    def __getitem__(self, points: Ints | Bools) -> "State":
        return State(*(values[points] for values in vars(self).values()))

    def __setitem__(self, points: Ints, other: "State") -> None:
        for name, values in vars(self).items():
            values[points] = getattr(other, name)
