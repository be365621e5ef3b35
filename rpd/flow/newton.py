"""Batched power flow on a model: the kernel, with retries and reactive limits around it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rpd.arrays import Bools, Complexes, Floats
from rpd.flow import kernel
from rpd.flow.jacobian import Equations
from rpd.flow.lanes import WIDTH
from rpd.flow.model import DEAD, PQ, PV, Batch, Flows, Model
from rpd.flow.pattern import analyse

TOLERANCE = 1e-8
"""The largest power mismatch of a solved point, in per unit. It is pandapower's default."""
_MOST_STEPS = 12


class Newton:
    """Solves batches of points on one model. Safe to share between threads."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.pattern = analyse(model.size, model.ends)
        self.base_y = np.zeros(len(self.pattern.y_column), complex)
        np.add.at(self.base_y, self.pattern.branch_entry, model.stamps)
        self._branches = (
            np.flatnonzero((model.branch_rated >= 0) | ~model.counted),
            *(model.ends, model.stamps, model.per_rating, model.apparent),
            *(model.branch_rated, model.counted),
        )

    def solve(
        self, batch: Batch, *, q_limits: bool = False, retry: bool = False, threads: int = 1
    ) -> Flows:
        """Solve every point.

        With `q_limits`, PV nodes beyond a reactive limit become PQ nodes at that limit, all at
        once and for good, as in pandapower. With `retry`, a point that fails gets a second,
        slower try with pivoting.
        """
        voltage, vm, power, converged = self._voltages(batch, retry, threads)
        held_q: Floats | float = 0.0
        q = _source_q(batch, vm, power)
        while q_limits:
            limit = np.clip(q, batch.q_min, batch.q_max)
            hit = (limit != q) & (batch.kind == PV) & converged[:, None]
            again = np.flatnonzero(hit.any(axis=1))
            if not again.size:
                break
            fixed = np.where(hit, limit, 0.0)
            held_q = held_q + fixed
            batch = replace(
                batch,
                kind=np.where(hit, PQ, batch.kind),
                injection=batch.injection + 1j * fixed,
                voltage=voltage,
            )
            solved = self._voltages(batch[again], retry, threads)
            voltage[again], vm[again], power[again], converged[again] = solved
            q = _source_q(batch, vm, power)

        loading = np.zeros((len(batch), len(self.model.rated)))
        unlisted = np.zeros(len(batch))
        kernel.branch_results(
            self._branches, voltage, batch.branches, batch.stamps, loading, unlisted
        )
        with np.errstate(all="ignore"):
            loss = (power.real - batch.shunt.real * vm * vm).sum(axis=1) - unlisted
        loss_mw = loss * self.model.base_mva + self.model.fixed_loss_mw
        if q_limits:
            q = np.where(batch.kind == PQ, held_q, q)
        if (dead := batch.kind == DEAD).any():
            vm, q = np.where(dead, np.nan, vm), np.where(dead, np.nan, q)
        if not converged.all():
            for values in (voltage, vm, loss_mw, q, loading):
                values[~converged] = np.nan
        return Flows(converged, voltage, vm, loss_mw, q, loading, batch)

    def _voltages(
        self, batch: Batch, retry: bool, threads: int
    ) -> tuple[Complexes, Floats, Complexes, Bools]:
        count, shape = len(batch), (len(batch), self.model.size)
        voltage, power = np.empty(shape, complex), np.empty(shape, complex)
        outputs = (voltage, vm := np.empty(shape), power, converged := np.empty(count, bool))
        given = (batch.kind, batch.voltage, batch.injection, batch.current, batch.shunt)
        inputs = tuple(map(np.ascontiguousarray, (*given, batch.branches, batch.stamps)))

        def run(span: tuple[int, int]) -> None:
            network = (self.pattern, self.base_y, self.model.stamps)
            kernel.newton(*network, inputs, outputs, span, TOLERANCE, _MOST_STEPS)

        if threads > 1 and count > WIDTH:
            share = -(-count // (threads * WIDTH)) * WIDTH
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, pairwise([*range(0, count, share), count])))
        else:
            run((0, count))

        for point in np.flatnonzero(~converged).tolist() if retry else ():
            equations = Equations.of(self.model, batch, point)
            with np.errstate(all="ignore"):
                v = equations.solve(batch.voltage[min(point, len(batch.voltage) - 1)], TOLERANCE)
            if v is not None:
                voltage[point], vm[point], power[point] = v, np.abs(v), equations.power(v)
                converged[point] = True
        return outputs


def _source_q(batch: Batch, vm: Floats, power: Complexes) -> Floats:
    with np.errstate(all="ignore"):  # points that diverged hold infinities
        return power.imag + batch.current.imag * vm - batch.injection.imag
