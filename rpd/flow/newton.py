"""Batched power flow on a model: the kernel, with retries and reactive limits around it."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow import kernel, remote
from rpd.flow.jacobian import Equations, point_stamps
from rpd.flow.lanes import WIDTH
from rpd.flow.model import DEAD, Batch, Flows, Model, SolverState
from rpd.flow.operating_point import best_of_starts, doubtful, no_load_voltages, started_from
from rpd.flow.pattern import admittances
from rpd.flow.reactive_limits import Solver, at_limits, limit_q, settle

TOLERANCE = 1e-8
"""The largest power mismatch of a solved point, in per unit. It is pandapower's default."""
_MOST_STEPS = 12  # more solve points nearer collapse, but one that diverges holds up all its lanes
_OUT_OF_REACH = (0.5, 0.0)
"""Shares of the largest miss of a target, above which plants are tried at a limit."""


class Newton:
    """Solves batches of points on one model. Safe to share between threads."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.pattern = model.pattern
        self.base_y = admittances(self.pattern, model.stamps)
        slacks = model.slack_nodes  # a slice of one is several times quicker to take than a list
        self._slacks = slice(slacks[0], slacks[0] + 1) if len(slacks) == 1 else slacks
        self._branches = (
            np.flatnonzero((model.branch_rated >= 0) | ~model.counted),
            *(model.ends, model.stamps, model.per_rating, model.apparent),
            *(model.branch_rated, model.counted),
        )

    def solve(
        self,
        batch: Batch,
        *,
        q_limits: bool = False,
        retry: bool = False,
        threads: int = 1,
        start: tuple[Ints, Complexes] | None = None,
    ) -> Flows:
        """Solve every point.

        With `q_limits`, each PV node ends at its set-point, or at a reactive limit with its
        voltage on the right side of it. With `retry`, a point that fails or ends in a doubtful
        state gets slower tries: with pivoting, and from other starts. `start` has the sides and
        the voltages from which a solve with `q_limits` begins.
        """
        if not q_limits:
            return self.flows(batch, self._solve(batch, retry, threads))
        side = np.zeros((len(batch), self.model.size), np.int8)
        side[:], voltage = start or (0, None)
        return self.flows(batch, self.settled(batch, side, voltage, True, retry, threads), side)

    def settled(
        self,
        batch: Batch,
        side: Ints,
        start: Complexes | None,
        q_limits: bool,
        retry: bool,
        threads: int,
    ) -> SolverState:
        """From the voltages `start`, with nodes at the limits `side`, which changes in place."""

        def solve_at(points: Ints, side: Ints, start: Complexes | None) -> SolverState:
            some = batch if len(points) == len(batch) else batch[points]
            some_limited = side.any()
            limited = at_limits(some, side) if some_limited else some
            if start is not None:
                limited = started_from(limited, start)
                limited = remote.with_terminals(self.model.remote, limited, start)
            state = self._solve(limited, retry, threads)
            if some_limited:
                state.q = np.where(side != 0, limit_q(some, side, state.vm), state.q)
            return state

        state = solve_at(np.arange(len(batch)), side, start)
        if q_limits and retry and self.model.remote and not state.converged.all():
            self._give_up_targets(batch, state, side, solve_at)
        if q_limits:
            settle(batch, state, solve_at, TOLERANCE, self.model.remote, side)
        return state

    def _give_up_targets(self, batch: Batch, state: SolverState, side: Ints, solve: Solver) -> None:
        """A remote target that is out of reach has no solution until its plants are at a limit."""
        groups, points = self.model.remote, np.flatnonzero(~state.converged)
        some = batch[points]
        local = self._solve(remote.without_targets(at_limits(some, side[points])), True, 1)
        with np.errstate(all="ignore"):
            short = (some.target - local.vm[:, groups.held])[:, groups.group]
        limit = np.where(short > 0, some.q_max[:, groups.plants], some.q_min[:, groups.plants])
        short = np.where(remote.regulating(groups, some) & np.isfinite(limit + short), short, 0)
        worst = np.abs(short).max(axis=1, keepdims=True)
        for share in _OUT_OF_REACH:
            if not (rows := np.flatnonzero(local.converged & ~state.converged[points])).size:
                return
            wanted = side[points]
            far = np.abs(short) > share * worst
            wanted[:, groups.plants] = np.where(far, np.sign(short), wanted[:, groups.plants])
            state[points[rows]] = trial = solve(points[rows], wanted[rows], local.voltage[rows])
            side[points[rows[trial.converged]]] = wanted[rows[trial.converged]]

    def flows(self, batch: Batch, state: SolverState, side: Ints | None = None) -> Flows:
        if side is not None:
            batch = at_limits(batch, side)
        converged, voltage, vm, power, q = vars(state).values()

        loading = np.zeros((len(batch), len(self.model.rated)))
        unlisted = np.zeros(len(batch))
        kernel.branch_results(
            self._branches, voltage, batch.branches, batch.stamps, loading, unlisted
        )
        with np.errstate(all="ignore"):
            loss = self._in_branches(batch, power, vm) - unlisted
            balancing = state.surplus(batch, self._slacks)
        loss_mw = loss * self.model.base_mva + self.model.fixed_loss_mw
        if (dead := batch.kind == DEAD).any():
            vm, q = np.where(dead, np.nan, vm), np.where(dead, np.nan, q)
        if not converged.all():
            for values in (voltage, vm, loss_mw, q, loading, balancing):
                values[~converged] = np.nan
        return Flows(
            converged, voltage, vm, loss_mw, q, loading, batch, side=side, balancing=balancing
        )

    @staticmethod
    def _in_branches(batch: Batch, power: Complexes, vm: Floats) -> Floats:
        """The active power that the nodes send into the network, less what shunts take."""
        if not batch.shunt.real.any():
            return power.real.sum(axis=1)
        return (power.real - batch.shunt.real * vm * vm).sum(axis=1)

    def operating_point(self, stored: Complexes) -> Complexes | None:
        """The model's solution if nothing regulates. `stored` is a further start, with gaps."""
        base = remote.without_targets(self.model.base)
        starts = [no_load_voltages(self.model, stored)] if np.isfinite(stored).any() else []
        state = self._best_of_starts(base, self._solve(base, False, 1), starts)
        return state.voltage[0] if state.converged[0] else None

    @cached_property
    def _no_load(self) -> Complexes:
        return no_load_voltages(self.model)

    def _unloaded(self, batch: Batch, point: int) -> Complexes:
        """The no-load voltages with a point's taps and set-points, but without its outages."""
        model, one = self.model, batch[[point]]
        if not one.stamps.any():
            return self._no_load
        stamps = point_stamps(model, one)
        voltage = np.where(one.kind == DEAD, model.base.voltage, one.voltage)
        stamps = np.where(stamps == 0, model.stamps, stamps)
        base = replace(model.base, voltage=voltage)
        return no_load_voltages(replace(model, base=base, stamps=stamps))

    def _best_of_starts(
        self, batch: Batch, state: SolverState, starts: Sequence[Complexes]
    ) -> SolverState:
        starts = [np.array([self._unloaded(batch, k) for k in range(len(batch))]), *starts]
        with np.errstate(all="ignore"):
            return best_of_starts(self.model, batch, state, starts, self._iterate, _MOST_STEPS)

    def _solve(self, batch: Batch, retry: bool, threads: int) -> SolverState:
        state = self._iterate(batch, _MOST_STEPS, threads)
        if not retry:
            return state
        for point in np.flatnonzero(~state.converged).tolist():
            one = batch[[point]]
            start = remote.at_targets(self.model.remote, one, one.voltage)[0]
            with np.errstate(all="ignore"):
                pivoted = Equations.of(self.model, one).solve(start, TOLERANCE)
            if pivoted is not None:
                state[np.array([point])] = self._iterate(replace(one, voltage=pivoted[None]), 0)
                state.converged[point] = True
        if (points := np.flatnonzero(doubtful(batch, state))).size:
            some = batch[points]
            state[points] = self._best_of_starts(some, state[points], [some.voltage])
        return state

    def _iterate(self, batch: Batch, most_steps: int, threads: int = 1) -> SolverState:
        count, shape = len(batch), (len(batch), self.model.size)
        voltage, power = np.empty(shape, complex), np.empty(shape, complex)
        outputs = (voltage, vm := np.empty(shape), power, converged := np.empty(count, bool))
        start = remote.at_targets(self.model.remote, batch, batch.voltage)
        given = (batch.kind, start, batch.injection, batch.current, batch.shunt, batch.branches)
        shares = remote.shares(self.model.remote, batch)
        inputs = tuple(map(np.ascontiguousarray, (*given, batch.stamps, shares)))

        def run(span: tuple[int, int]) -> None:
            network = (self.pattern, self.base_y, self.model.stamps)
            kernel.newton(*network, inputs, outputs, span, TOLERANCE, most_steps)

        if threads > 1 and count > WIDTH:
            share = -(-count // (threads * WIDTH)) * WIDTH
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, pairwise([*range(0, count, share), count])))
        else:
            run((0, count))

        with np.errstate(all="ignore"):  # points that diverged hold infinities
            drawn = power.imag + batch.current.imag * vm if batch.current.any() else power.imag
            q = drawn - batch.injection.imag
        return SolverState(converged, voltage, vm, power, q)
