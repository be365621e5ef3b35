"""The lower bound on the loss: which relaxations are solved, and what is said of the result."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rpd.core import progress
from rpd.core.clock import Clock
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import Limits
from rpd.reactive.bound.chordal import affordable, maximal_cliques
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import SEMIDEFINITE
from rpd.reactive.bound.cuts import add_tap_cuts, affordable_taps
from rpd.reactive.bound.magnitudes import UnboundedVoltageError
from rpd.reactive.bound.relaxation import ConicRelaxation

# Sizes, not seconds, so that the result does not depend on the machine.
_CLIQUE_WORK = 1e7
_CUT_BLOCKS = 1500

_CLOSED = 1e-4
"""A relative gap to the best dispatch that no tighter relaxation is asked to narrow."""
_SETTLED = 2e-3
"""How far, relatively, the proved bound may be from the solver's claim without a second try."""
_OBJECTIVE_SCALE = 30
"""In units of the median branch admittance."""


@dataclass(frozen=True)
class Bound:
    loss_mw: float | None
    """No feasible dispatch loses less. Infinite if none is feasible; None if nothing is proved."""
    method: str
    """The relaxation behind it. Its first word is "sdp" or "soc"."""
    note: str
    """What the reader should know; empty if nothing."""


def loss_bound(
    evaluator: Evaluator,
    limits: Limits,
    *,
    best_loss_mw: float | None = None,
    may_stay: bool = False,
    clock: Clock | None = None,
) -> Bound:
    """A lower bound on the loss of every dispatch that is within `limits`.

    `best_loss_mw`, the loss of a feasible dispatch, only saves work once the bound has met it.
    With `may_stay`, taps and banks may also keep a present setting that is not one of their steps.
    The `clock` and Ctrl-C end the work after the solver's current iteration, with a weaker bound.
    """
    clock = clock or Clock()
    if evaluator.mismatch:
        return _no_bound(evaluator.mismatch)
    try:
        circuit = Circuit.of(evaluator, limits, may_stay=may_stay)
    except UnboundedVoltageError as error:
        return _no_bound(str(error))

    best, method, stopped = -math.inf, "soc", False
    enough = math.inf if best_loss_mw is None else best_loss_mw - _CLOSED * abs(best_loss_mw)
    with clock.watching(hold=True):

        def stop(iteration: int) -> bool:
            nonlocal stopped
            progress.report("lower bound", iteration)
            stopped = clock.expired()
            return stopped

        if (circuit.low > circuit.high).any():
            best = math.inf
        relaxations = _relaxations(circuit)
        while best < enough and not stopped and (stage := next(relaxations, None)):
            if (found := _solve(stage[1], stop)) > best:
                best, method = found, stage[0]

    if best == math.inf:
        return Bound(best, method, "The relaxation proves that no dispatch meets the limits.")
    if stopped and best <= 0:
        return _no_bound("its search was stopped too early")
    if best == -math.inf:
        return _no_bound("the conic solver failed")
    note = "The search for a lower bound was stopped early; the bound holds but may be weak."
    return Bound(best, method, note if stopped else "")


def _no_bound(reason: str) -> Bound:
    return Bound(None, "soc", f"There is no lower bound, because {reason}.")


def _relaxations(circuit: Circuit) -> Iterator[tuple[str, ConicRelaxation]]:
    """A quick one, to have a bound in hand, then the tightest that is affordable."""
    edges = circuit.edges()
    yield "soc", ConicRelaxation(circuit, edges.tolist())

    chordal = maximal_cliques(circuit.model.size, edges)
    cliques = affordable(chordal, edges, _CLIQUE_WORK)
    taps = affordable_taps(circuit, _CUT_BLOCKS)
    largest = max(map(len, cliques), default=2)
    if largest == 2 and not taps.size:
        return
    relaxation = ConicRelaxation(circuit, cliques)
    whole = cliques == chordal
    extras = [f"cliques of up to {largest} nodes"] if largest > 2 and not whole else []
    if taps.size:
        add_tap_cuts(relaxation, taps)
        extras.append("tap cuts")
    method = "sdp" if whole else "soc"
    yield f"{method} with {' and '.join(extras)}" if extras else method, relaxation


def _solve(relaxation: ConicRelaxation, stop: Callable[[int], bool]) -> float:
    model, program = relaxation.circuit.model, relaxation.program
    admittance = float(np.median(np.abs(model.stamps[:, 1]))) if len(model.stamps) else 1.0
    scale = _OBJECTIVE_SCALE / (model.base_mva * admittance)
    # Overlapping cones are degenerate and need the solver's regularisation; short lines suffer
    # from it. Each try gives a valid bound, so the best is kept.
    degenerate = len(relaxation.positions.ff) or any(b.kind == SEMIDEFINITE for b in program.blocks)
    best = -math.inf
    for regularisation in (1e-7, 1e-6, 1e-9) if degenerate else (1e-10, 1e-8):
        found = program.minimise(
            relaxation.loss_mw * scale, regularisation=regularisation, stop=stop
        )
        best = max(best, found.bound)
        if best == math.inf or abs(found.claimed - best) <= _SETTLED * abs(found.claimed):
            break
        if stop(0):
            break
    return best / scale
