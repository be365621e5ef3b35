"""Kirchhoff's law in kV, ohms and MVA, as a judge of what a reader made of a file."""

from collections import defaultdict

import numpy as np
import pytest


class Circuit:
    def __init__(self, flow):
        net = flow.net
        kv = net.bus.vn_kv * net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
        self.kv = dict(zip(net.bus.name, kv, strict=True))
        self._leaving = defaultdict(complex)

    def line(self, start, end, ohm=2 + 20j, siemens=1e-4j):
        for here, there in ((start, end), (end, start)):
            own, other = self.kv[here], self.kv[there]
            self._leaving[here] += own * np.conj((own - other) / ohm + own * siemens / 2)

    def transformer(self, *windings, siemens=0):
        """Each winding is a bus, its turns and its leg of the star, in ohms at 1 turn."""
        inner = np.array([self.kv[bus] / turns for bus, turns, _ in windings])
        admittance = 1 / np.array([ohm for *_, ohm in windings])
        star = inner @ admittance / (admittance.sum() + siemens)
        for (bus, *_), kv, leg in zip(windings, inner, admittance, strict=True):
            self._leaving[bus] += kv * np.conj((kv - star) * leg)

    def shunt(self, bus, siemens):
        self._leaving[bus] += abs(self.kv[bus]) ** 2 * np.conj(siemens)

    def supplies(self, **loads):
        for bus, mva in loads.items():
            assert -self._leaving[bus] == pytest.approx(mva, abs=1e-4), bus
