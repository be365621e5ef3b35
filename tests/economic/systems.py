"""Random small systems, and a brute-force dispatch that shares no code with the package."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from rpd.economic.catalogue import bundled_file


def copies(name, count):
    units = pd.read_csv(bundled_file(name))
    return pd.concat(units.assign(unit=units.unit + k * units.unit.max()) for k in range(count))


@dataclass
class Sample:
    units: pd.DataFrame
    zones: pd.DataFrame
    b: np.ndarray
    b0: np.ndarray

    @property
    def options(self):
        names = range(len(self.b))
        losses = pd.DataFrame(self.b, columns=[f"b{i + 1}" for i in names])
        losses = losses.assign(unit=names, b0=self.b0, b00_mw=0.3)
        return {"zones": self.zones, "losses": losses if self.b.any() else None}

    def cost(self, unit, p):
        """Infinite where the output is not allowed."""
        cost = np.full(p.shape, np.inf)
        for s in self.units[self.units.unit == unit].iloc[::-1].itertuples():
            valve = np.abs(s.valve_e * np.sin(s.valve_f * (s.p_min_mw - p)))
            inside = (p >= s.p_min_mw) & (p <= s.p_max_mw)
            cost = np.where(inside, s.c0 + s.c1 * p + s.c2 * p**2 + valve, cost)
        for z in self.zones[self.zones.unit == unit].itertuples():
            cost[(p > z.zone_low_mw) & (p < z.zone_high_mw)] = np.inf
        return cost

    def total(self, p):
        return sum(self.cost(i, p[:, i]) for i in range(p.shape[1]))

    def delivered(self, p):
        loss = ((p @ self.b) * p).sum(axis=1) + p @ self.b0 + 0.3 if self.b.any() else 0
        return p.sum(axis=1) - loss

    def candidates(self, unit, count):
        own = self.units[self.units.unit == unit]
        zones = self.zones[self.zones.unit == unit]
        points = [np.linspace(own.p_min_mw.min(), own.p_max_mw.max(), count)]
        points += [own.p_max_mw, own.p_min_mw + 1e-7, zones.zone_low_mw, zones.zone_high_mw]
        points += [np.arange(s.p_min_mw, s.p_max_mw, np.pi / s.valve_f) for s in own.itertuples()]
        return np.concatenate(points).astype(float)

    def brute_force(self, demand):
        """Each unit in turn balances every combination of the others' candidate outputs."""
        size, best = len(self.b), np.inf
        count = {1: 1, 2: 5000, 3: 80, 4: 8}[size]
        for slack in range(size):
            axes = [[0.0] if i == slack else self.candidates(i, count) for i in range(size)]
            p = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size)
            # Delivery is a quadratic in the slack's output, and three values determine it.
            down, zero, up = (self.delivered(p + t * np.eye(size)[slack]) for t in (-99, 0, 99))
            slope, bend, missing = (up - down) / 198, self.b[slack, slack], demand - zero
            p[:, slack] = 2 * missing / (slope + np.sqrt(np.abs(slope**2 - 4 * bend * missing)))
            balanced = np.abs(self.delivered(p) - demand) < 1e-9
            best = min(best, self.total(p[balanced]).min(initial=np.inf))
        return best


def random_sample(seed):
    """Concave and falling segments, jumps, near twins, zones, and a B that may be indefinite."""
    rng = np.random.default_rng(seed)
    size = rng.choice([1, 2, 3, 3, 3, 4])
    rows, zones = [], []
    for unit in range(size):
        if unit and rng.random() < 0.4:
            tilt = rng.choice([0, 1]) * rng.normal(0, [1, 0.1, 0.001])
            twins = [row for row in rows if row[0] == unit - 1]
            rows += [[unit, *row[1:3], *(row[3:6] + tilt), *row[6:]] for row in twins]
            zones += [[unit, *zone[1:]] for zone in zones if zone[0] == unit - 1]
            continue
        edges = np.cumsum(rng.uniform(10, 60, rng.integers(2, 5)))
        for low, high in pairwise(edges):
            c0, c1 = rng.uniform(50, 150), rng.uniform(-3, 12)
            c2, e = rng.choice([0, -0.02, 0.002, 0.05]), rng.choice([0, 0.3, 60])
            rows.append([unit, low, high, c0, c1, c2, e, rng.uniform(0.03, 0.4)])
        if rng.random() < 0.4:
            zones.append([unit, *np.sort(rng.uniform(edges[0], edges[-1], 2))])
    root = rng.normal(size=(size, size))
    b = [0 * root, root @ root.T / size, root + root.T, np.eye(size)][rng.choice([0, 0, 1, 2, 3])]
    columns = ["unit", "p_min_mw", "p_max_mw", "c0", "c1", "c2", "valve_e", "valve_f"]
    sample = Sample(
        pd.DataFrame(rows, columns=columns),
        pd.DataFrame(zones, columns=["unit", "zone_low_mw", "zone_high_mw"]),
        1e-4 * b,
        rng.normal(0, 0.01, size) * rng.integers(2),
    )
    by_unit = sample.units.groupby("unit")
    ends = sample.delivered(np.array([by_unit.p_min_mw.min(), by_unit.p_max_mw.max()]))
    return sample, rng.uniform(*ends)
