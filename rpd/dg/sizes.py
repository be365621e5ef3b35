"""The sizes that units may take.

Sizes are arrays of shape (..., units, axes). There is one axis for units at a fixed power factor
(MW) and for capacitors (Mvar), and there are two (MW, Mvar) when the power factor is free.
"""

from dataclasses import dataclass

import numpy as np

from rpd.core.arrays import Complexes, Floats
from rpd.dg.network import reactive_range
from rpd.dg.options import SizeOptions
from rpd.errors import InputError, check_number, refuse_given


@dataclass(frozen=True)
class Sizes:
    axes: Complexes
    """The power that one unit along each axis injects."""
    low: Floats
    high: Floats
    reach: float
    """A size as large as is likely to be of use, whatever the limits."""
    total: float = np.inf
    """The most that the first axis may add up to."""
    ratio: float = np.inf
    """The most Mvar for each MW, where there are two axes."""
    step: float = 0.0

    def power(self, x: Floats) -> Complexes:
        return x @ self.axes

    def repair(self, x: Floats, *, whole: bool = True) -> Floats:
        """Allowed sizes near `x`."""
        x = x.clip(self.low, self.high)
        first = x[..., 0]
        if np.isfinite(self.total):
            spare = first - self.low[0]
            budget = max(self.total - self.low[0] * first.shape[-1], 0.0)
            share = budget / np.maximum(spare.sum(axis=-1, keepdims=True), max(budget, 1e-300))
            first[...] = self.low[0] + spare * share
        if np.isfinite(self.ratio):
            x[..., 1] = x[..., 1].clip(-self.ratio * first, self.ratio * first)
        return np.rint(x / self.step) * self.step if self.step and whole else x

    def inequalities(self, count: int) -> tuple[Floats, Floats]:
        """A and b of A x <= b, for the flattened sizes of `count` units."""
        first = np.eye(len(self.axes))[:1]
        rows: list[Floats] = [np.empty((0, count * len(self.axes)))]
        bounds = []
        if np.isfinite(self.total):
            rows.append(np.tile(first, count))
            bounds.append(self.total)
        if np.isfinite(self.ratio):
            rows.append(np.kron(np.eye(count), [[-self.ratio, 1], [-self.ratio, -1]]))
            bounds += [0.0] * 2 * count
        return np.vstack(rows), np.array(bounds)


def allowed_sizes(count: int, load: complex, options: SizeOptions, peak: float = 1.0) -> Sizes:
    """The sizes that `site_dg`'s options allow. Without a limit, a unit may match the load.

    `peak` is the largest share of its size that a unit feeds in.
    """
    max_mw, max_mvar, step_mvar = options.max_mw, options.max_mvar, options.step_mvar
    active = {
        name: getattr(options, name)
        for name in ("min_mw", "max_mw", "max_total_mw", "penetration_percent")
    }
    for name, value in (*active.items(), ("max_mvar", max_mvar), ("step_mvar", step_mvar)):
        if value is not None and not (name == "min_mw" and value == 0):
            check_number(name, value, above=0)
    least, most = reactive_range(options.power_factor, options.min_power_factor)
    reach = abs(load) / peak or max_mw or options.max_total_mw or max_mvar
    if not reach:
        limit = "max_mw" if step_mvar is None else "max_mvar"
        raise InputError(f"The network has no load to size units by. Give {limit}.")

    if step_mvar is not None:
        active["power_factor"] = None if most == 0 else most
        refuse_given(active, "capacitors (step_mvar) have no active power. Use max_mvar")
        steps = np.floor((max_mvar or max(reach, step_mvar)) / step_mvar + 1e-9)
        if steps < 1:
            raise InputError(
                f"step_mvar ({step_mvar:g}) is above max_mvar ({max_mvar:g}). Correct one of them."
            )
        largest = np.array([steps * step_mvar])
        return Sizes(np.array([1j]), np.zeros(1), largest, reach, step=step_mvar)

    total = options.max_total_mw or np.inf
    if options.penetration_percent is not None:
        total = min(total, load.real * options.penetration_percent / 100)
    low = options.min_mw or 0.0
    high = max_mw or max(reach if np.isinf(total) else total, low)
    if max_mvar is not None and least == most != 0:
        high = min(high, max_mvar / abs(most))
    if low > high:
        raise InputError(f"min_mw ({low:g}) is above the largest size ({high:g} MW). Lower it.")
    if count * low > total * (1 + 1e-12):
        raise InputError(
            f"{count} units of at least {low:g} MW are more than the {total:g} MW allowed in "
            "total. Lower count or min_mw."
        )
    high = min(high, total)
    if least == most:
        return Sizes(np.array([1 + 1j * most]), np.array([low]), np.array([high]), reach, total)
    q = max_mvar or reach
    return Sizes(np.array([1, 1j]), np.array([low, -q]), np.array([high, q]), reach, total, most)
