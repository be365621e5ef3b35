"""The steady state of a DC grid, which gives each of its converters its power."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rpd.core.arrays import Floats

EARTH = -1
"""The node that has no voltage. Other nodes count from 0."""
_MOST_UNKNOWNS = 2000  # the equations are dense
_START_OHM = 1e4  # as what a converter counts until the voltages are roughly known
_ITERATIONS = 40


@dataclass(frozen=True)
class Converter:
    plus: int
    minus: int
    holds: Literal["kv", "mw", "ka"]
    setting: float
    """The MW are those that it draws from the AC network. They and kA are negative to invert."""
    idle_mw: float = 0.0
    mw_per_ka: float = 0.0
    ohm: float = 0.0
    least_loss_mw: float = 0.0

    def loss_mw(self, ka: float) -> float:
        loss = self.idle_mw + self.mw_per_ka * abs(ka) + self.ohm * ka**2
        return max(loss, self.least_loss_mw)


class DcLine(NamedTuple):
    start: int
    end: int
    ohm: float


class ConverterState(NamedTuple):
    kv: float
    ka: float
    drawn_mw: float
    """From the AC network, with the converter's loss."""


def solve_dc_grid(
    converters: Sequence[Converter], lines: Sequence[DcLine]
) -> list[ConverterState] | None:
    """The state of each converter, or None if the grid cannot meet their settings.

    The unknowns are the voltage of each node, then the current in each converter and line.
    Least squares leaves open what does not matter, such as the level of a grid without earth.
    """
    ends = [(c.plus, c.minus) for c in converters] + [(line.end, line.start) for line in lines]
    nodes = sorted({node for pair in ends for node in pair} - {EARTH})
    size, count = len(nodes), len(converters)
    if size + len(ends) > _MOST_UNKNOWNS:
        return None
    first, second = np.transpose(ends)[:, None] == np.reshape(nodes, (-1, 1))
    into = first * 1.0 - second
    holding = np.array([c.holds == "kv" for c in converters], dtype=bool)
    ohms = [*np.where(holding, 0, _START_OHM), *(line.ohm for line in lines)]
    # Kirchhoff's law at each node, then Ohm's law or a held voltage for each element.
    matrix = np.block([[np.zeros((size, size)), into], [into.T, np.diag(ohms)]])
    wanted = np.zeros(len(matrix))
    wanted[size : size + count][holding] = [c.setting for c in converters if c.holds == "kv"]
    x = np.linalg.lstsq(matrix, wanted)[0]
    polarity = np.sign(into.T @ x[:size])[:count]

    for _ in range(_ITERATIONS):
        kv, ka = (into.T @ x[:size])[:count], x[size : size + count]
        mismatch = matrix @ x - wanted
        for k in np.flatnonzero(~holding).tolist():
            row = size + k
            mismatch[row], by_kv, matrix[row, row] = _control(converters[k], kv[k], ka[k])
            matrix[row, :size] = by_kv * into[:, k]
        if not np.isfinite(mismatch).all() or (np.sign(kv) != polarity).any():
            return None
        if np.abs(mismatch).max() < 1e-9:
            return _states(converters, kv, ka)
        x -= np.linalg.lstsq(matrix, mismatch)[0]
    return None


def _control(converter: Converter, kv: float, ka: float) -> tuple[float, float, float]:
    """How far a converter is from its power or current, and the slopes of that by kV and kA."""
    if converter.holds == "ka":
        return np.sign(kv) * ka - converter.setting, 0.0, np.sign(kv)
    loss = converter.loss_mw(ka)
    slope = converter.mw_per_ka * np.sign(ka) + 2 * converter.ohm * ka
    return kv * ka + loss - converter.setting, ka, kv + slope * (loss > converter.least_loss_mw)


def _states(converters: Sequence[Converter], kv: Floats, ka: Floats) -> list[ConverterState]:
    return [
        ConverterState(abs(u), abs(i), c.setting if c.holds == "mw" else u * i + c.loss_mw(i))
        for c, u, i in zip(converters, kv.tolist(), ka.tolist(), strict=True)
    ]
