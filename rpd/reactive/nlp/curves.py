"""Smooth curves through the admittances that taps and banks have at their steps."""

import casadi as ca
import numpy as np
from numpy.polynomial import polynomial

from rpd.core.arrays import Complexes, Floats
from rpd.flow.effects import Steps
from rpd.reactive.nlp.builder import Expression, pick

_DEGREE = 4


class Curves:
    """One polynomial for each entry of an effect's table, in its control's position.

    Once a control is fixed, a parameter takes up the polynomial's error, so that the program is
    then exact for any kind of tap changer.
    """

    def __init__(self, effect: Steps, high: Floats) -> None:
        self._effect = effect
        low, high = effect.low, high[effect.control]
        self._middle, self._half = (low + high) / 2, np.maximum(high - low, 1) / 2
        self._width = 2 * int(np.prod(effect.admittances.shape[2:]))
        self._coefficients = np.zeros((_DEGREE + 1, len(low), self._width))
        for k, table in enumerate(effect.admittances):
            positions = np.arange(low[k], high[k] + 1)
            scaled = (positions - self._middle[k]) / self._half[k]
            values = self._parts(table[: len(positions)])
            fit = polynomial.polyfit(scaled, values, min(_DEGREE, len(positions) - 1))
            fit[np.abs(fit) < 1e-12 * np.abs(fit).max()] = 0  # keeps the expressions short
            self._coefficients[: len(fit), k] = fit
        self.errors = ca.SX.sym("error", len(low), self._width)

    def _parts(self, values: Complexes) -> Floats:
        """Real and imaginary parts in turn, one row for each row of `values`."""
        return np.ascontiguousarray(values).view(float).reshape(len(values), self._width)

    def expressions(self, controls: Expression) -> list[Expression]:
        scaled = (pick(controls, self._effect.control) - self._middle) / self._half
        columns = []
        for part in range(self._width):
            value = ca.SX.zeros(len(self._middle))
            for coefficient in self._coefficients[::-1, :, part]:
                value = value * scaled + coefficient
            columns.append(value + self.errors[:, part])
        return columns

    def error_values(self, fixed: Floats) -> Floats:
        """The parameters for these settings, where NaN marks a control that is still free."""
        settings, own = fixed.copy(), self._effect.control
        settings[own] = np.where(np.isnan(fixed[own]), self._effect.present, fixed[own])
        exact = self._parts(self._effect.at(settings[None])[0])
        scaled = (settings[self._effect.control] - self._middle) / self._half
        smooth = polynomial.polyval(scaled[:, None], self._coefficients, tensor=False)
        free = np.isnan(fixed[self._effect.control, None])
        return np.where(free, 0.0, exact - smooth).ravel(order="F")
