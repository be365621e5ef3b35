"""Small random networks, and their cheapest banks by brute force on a power flow of its own."""

from itertools import product

import numpy as np
import pandapower as pp

from tests.stability import nets

STEP_MVAR, MOST_STEPS, TAPS = 10, 8, range(-3, 4)
LOW, HIGH = 0.92, 1.08
_TAP_X, _TAP_STEP = 0.04, 0.02


class Ring:
    """A tap changer feeds bus 1, which lies on a ring with a chord. Banks may go at the others."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        chord = [(1, 3), (2, 4), (1, 2)][rng.integers(3)]
        self.ends = [(1, 2), (2, 3), (3, 4), (4, 1), chord]
        self.z = rng.uniform(0.05, 0.3, 5) * (rng.uniform(0.1, 0.4, 5) + 1j)
        self.load = rng.uniform(0.1, 0.6, 3) + 1j * rng.uniform(-0.1, 0.4, 3)
        self.candidates = [2, 3, 4]
        self.outages = np.sort(rng.choice(5, rng.integers(1, 6), replace=False)).tolist()

    def net(self):
        net = nets.grid(range(5))
        pp.create_transformer_from_parameters(
            net, 0, 1, 100, nets.KV, nets.KV, 0, 100 * _TAP_X, 0, 0, tap_side="hv", tap_neutral=0,
            tap_min=TAPS[0], tap_max=TAPS[-1], tap_step_percent=100 * _TAP_STEP, tap_pos=0,
            tap_changer_type="Ratio",
        )  # fmt: skip
        for (a, b), z in zip(self.ends, self.z, strict=True):
            nets.line(net, a, b, z.imag, z.real)
        pp.create_loads(net, self.candidates, 100 * self.load.real, 100 * self.load.imag)
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [1, *[LOW] * 4], [1, *[HIGH] * 4]
        return net

    def plans(self):
        """The Mvar at the candidates of every plan that some tap makes secure."""
        steps = range(-MOST_STEPS, MOST_STEPS + 1)
        rows = np.array(list(product(TAPS, steps, steps, steps)))
        for outage in (None, *self.outages):
            vm = self._voltages(rows[:, 0], rows[:, 1:] * STEP_MVAR / 100, outage)
            rows = rows[((vm > LOW - 1e-6) & (vm < HIGH + 1e-6)).all(axis=1)]
        return rows[:, 1:] * STEP_MVAR

    def _voltages(self, taps, banks, outage):
        """Of buses 1 to 4, by the fixed point of their currents. NaN where that does not settle."""
        y = np.zeros((len(taps), 4, 4), complex)
        for k, ((a, b), z) in enumerate(zip(self.ends, self.z, strict=True)):
            if k != outage:
                y[:, [a - 1, b - 1], [a - 1, b - 1]] += 1 / z
                y[:, [a - 1, b - 1], [b - 1, a - 1]] -= 1 / z
        y[:, 0, 0] += 1 / (1j * _TAP_X)
        y[:, [1, 2, 3], [1, 2, 3]] += 1j * banks
        z = np.linalg.inv(y)
        v = idle = z[:, :, 0] / (1j * _TAP_X * (1 + _TAP_STEP * taps[:, None]))
        vm, near, z = np.empty(v.shape), np.arange(len(v)), z[:, :, 1:]
        for rounds in (8, 200):  # the first few tell which are far out of range
            for _ in range(rounds):
                drawn = (self.load / v[:, 1:]).conj()
                last, v = v, idle[near] - np.einsum("pij,pj->pi", z, drawn)
            vm[near] = np.where(np.abs(v - last) < 1e-9, np.abs(v), np.nan)
            kept = (np.abs(np.abs(v) - 1) < 0.12).all(axis=1)
            near, v, z = near[kept], v[kept], z[kept]
        return vm
