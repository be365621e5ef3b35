"""Smooth curves through the admittances that taps and banks have at their steps."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from rpd.core.arrays import Complexes, Floats
from rpd.flow.effects import Steps

_DEGREE = 4
"""The degree of the polynomials. More fits a wide range of ratios better, but is slower."""


class Curves:
    """One polynomial in its control's position for each real number of a table of steps.

    Once a control is fixed, the constant takes up the polynomial's error, so that the program is
    then exact for any kind of tap changer.
    """

    def __init__(self, steps: Steps, high: Floats, *, reach_present: bool) -> None:
        self._steps, span = steps, high[steps.control] - steps.low
        self._middle, self._half = steps.low + span / 2, np.maximum(span, 1) / 2
        self._width = 2 * int(np.prod(steps.admittances.shape[2:]))
        self._coefficients = np.zeros((_DEGREE + 1, len(span), self._width))
        for count in np.unique(span).astype(int) + 1:
            alike = span == count - 1
            scaled = (np.arange(count) - (count - 1) / 2) / (max(count - 1, 1) / 2)
            values = self._parts(steps.admittances[alike, :count].swapaxes(0, 1))
            fit = polynomial.polyfit(scaled, values.reshape(count, -1), min(_DEGREE, count - 1))
            self._coefficients[: len(fit), alike] = fit.reshape(len(fit), -1, self._width)
        outside = (steps.present < steps.low) | (steps.present > steps.low + span)
        for k in np.flatnonzero(outside & reach_present).tolist():
            self._reach_present(k, int(span[k]) + 1)

    def _reach_present(self, k: int, count: int) -> None:
        """Fit one curve to a present setting beyond its steps too, with equal relative errors."""
        steps = self._steps
        scaled = np.append(steps.low[k] + np.arange(count), steps.present[k]) - self._middle[k]
        values = self._parts(steps.admittances[k : k + 1, [*range(count), -1]])[0]
        weights = 1 / (np.abs(values).max(axis=1) + 1e-3 * np.abs(values).max() + 1e-12)
        fit = polynomial.polyfit(scaled / self._half[k], values, min(_DEGREE, count), w=weights)
        self._coefficients[: len(fit), k] = fit

    def _parts(self, values: Complexes) -> Floats:
        """The real and imaginary parts of these admittances in turn, along a third axis."""
        return np.ascontiguousarray(values).view(float).reshape(*values.shape[:2], self._width)

    def data(self, fixed: Floats) -> Floats:
        """The data for `curve_values`, exact at these settings. NaN marks a free control."""
        settings, own = fixed.copy(), self._steps.control
        settings[own] = np.where(np.isnan(fixed[own]), self._steps.present, fixed[own])
        scaled = (settings[own] - self._middle) / self._half
        smooth = polynomial.polyval(scaled[:, None], self._coefficients, tensor=False)
        error = self._parts(self._steps.at(settings[None]))[0] - smooth
        constant = self._coefficients[0] + np.where(np.isnan(fixed[own, None]), 0, error)
        return np.column_stack([self._middle, self._half, constant, *self._coefficients[1:]])


def curve_values(position: Any, data: Any) -> Any:
    """One element's admittances, as a casadi column."""
    scaled, width = (position - data[0]) / data[1], (data.numel() - 2) // (_DEGREE + 1)
    values = 0
    for power in range(_DEGREE, -1, -1):
        values = values * scaled + data[2 + power * width : 2 + (power + 1) * width]
    return values
