"""Loads, generators and set-points that follow the columns of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.grid.elements import Element, Net, assign, numbers
from rpd.grid.power import rated_power

STAYS = -1
"""In place of a column, for power that follows none."""
ONE_PROFILE = ("motor", "asymmetric_load")
"""The tables whose Mvar can only follow their MW."""


@dataclass(frozen=True, eq=False)
class Followers:
    """An element's MW are `p_mw` times the value in `p_column`, and its Mvar likewise."""

    p_column: Ints
    q_column: Ints
    p_mw: Floats
    q_mvar: Floats
    """In the element's own sign. NaN stands for its own power: the value is then a factor."""
    set_points: dict[Element, int] = field(default_factory=dict)
    """The gens and external grids whose `vm_pu` is a column."""

    @classmethod
    def of_factors(cls, column: Ints) -> "Followers":
        own = np.full(len(column), np.nan)
        return cls(column, column, own, own)

    def weights(self, places: Ints, own: Complexes) -> tuple[Floats, Floats]:
        """The MW and the Mvar of these elements at a value of one. `own` is what they state."""
        mw, mvar = self.p_mw[places], self.q_mvar[places]
        return np.where(np.isnan(mw), own.real, mw), np.where(np.isnan(mvar), own.imag, mvar)


@dataclass(frozen=True)
class Scaling:
    """Values of shape (points, columns) for the power of loads, sgens, gens and storage.

    Reactive power that is a control does not follow them.
    """

    elements: Sequence[Element]
    factors: Floats
    followers: Followers | None = None
    """Without it, each element has a column of factors on its MW and Mvar."""

    @property
    def following(self) -> Followers:
        return self.followers or Followers.of_factors(np.arange(len(self.elements)))

    def rows(self, points: Ints | list[int] | slice) -> "Scaling":
        return replace(self, factors=self.factors[points])

    def places(self, elements: Sequence[Element]) -> Ints:
        """Where each of these is in `elements`, or -1."""
        place = {element: k for k, element in enumerate(self.elements)}
        return np.array([place.get(element, -1) for element in elements], dtype=np.int64)

    def powers(self, places: Ints, own: Complexes) -> Complexes:
        """(points, places): their MW and Mvar. One at place -1 keeps its `own`."""
        power = np.tile(np.asarray(own, complex), (len(self.factors), 1))
        known, following = np.flatnonzero(places >= 0), self.following
        weights = following.weights(places[known], power[0, known])
        columns = following.p_column[places[known]], following.q_column[places[known]]
        for part, column, weight in zip((power.real, power.imag), columns, weights, strict=True):
            moving = column != STAYS
            part[:, known[moving]] = self.factors[:, column[moving]] * weight[moving]
        return power

    def total(self, places: Ints, own: Complexes) -> Complexes:
        """The sum of `powers` at each point, without an array of all of them."""
        known, following = np.flatnonzero(places >= 0), self.following
        weights = following.weights(places[known], own[known])
        columns = following.p_column[places[known]], following.q_column[places[known]]
        sums = []
        for part, column, weight in zip((own.real, own.imag), columns, weights, strict=True):
            moving = column != STAYS
            by_column = np.bincount(column[moving], weight[moving], self.factors.shape[1])
            sums.append(np.delete(part, known[moving]).sum() + self.factors @ by_column)
        return sums[0] + 1j * sums[1]


def write_powers(net: Net, scaling: Scaling) -> None:
    """Give the net the powers of the first point, in place."""
    kinds = np.array([element for element, _ in scaling.elements])
    indices, first = np.array([index for _, index in scaling.elements]), scaling.rows([0])
    for element in dict.fromkeys(kinds.tolist()):
        places, table = np.flatnonzero(kinds == element), net[element]
        rows = table.index.get_indexer(indices[places])
        own, factor = rated_power(table, element)[rows], numbers(table, "scaling", 1)[rows]
        power = first.powers(places, own)[0]
        if element in ONE_PROFILE:
            growth = np.divide(power.real, own.real, out=np.ones(len(own)), where=own.real != 0)
            _write(net, element, rows, "scaling", factor * growth)
            continue
        if (woken := (factor == 0) & (power != 0)).any():
            factor[woken] = 1
            _write(net, element, rows, "scaling", factor)
        on = factor != 0
        _write(net, element, rows[on], "p_mw", power.real[on] / factor[on])
        if element != "gen":
            _write(net, element, rows[on], "q_mvar", power.imag[on] / factor[on])


def write_set_points(net: Net, scaling: Scaling) -> None:
    for (element, index), column in scaling.following.set_points.items():
        assign(net[element], index, "vm_pu", scaling.factors[0, column])


def _write(net: Net, element: str, rows: Ints, column: str, values: Floats) -> None:
    cells = numbers(net[element], column)
    cells[rows] = values
    net[element][column] = cells
