"""The lower bound on the loss: which relaxations are solved, and what is said of the result."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rpd.core import progress
from rpd.core.clock import Clock
from rpd.core.notes import Info
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import Limits
from rpd.reactive.bound.affine import Affine
from rpd.reactive.bound.chordal import Cliques
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.conic import SEMIDEFINITE
from rpd.reactive.bound.cuts import add_tap_cuts, affordable_taps
from rpd.reactive.bound.magnitudes import UnboundedVoltageError
from rpd.reactive.bound.relaxation import ConicRelaxation
from rpd.reactive.bound.sharing import kinked_islands, largest_totals, within_totals

# Sizes, not seconds, so that the result does not depend on the machine.
_CLIQUE_WORK = 500_000
"""The most `Cliques.work` before cliques are split into triangles. More is tighter, but slower."""
_CUT_BLOCKS = 5000
"""The most blocks that tap cuts add. More covers more taps, and slows each iteration."""

_NARROWINGS = 3
"""How often a distributed slack's range is narrowed, at two SOC solves each. More gains little."""

_CLOSED = 1e-4
"""A relative gap that no tighter relaxation is asked to narrow. More is quicker, but looser."""
_SETTLED = 2e-3
"""How far, relatively, the proved bound may be from the solver's claim without another try.

Less recovers a little more of the claim, at the price of whole solves.
"""
_OBJECTIVE_SCALE = 100
"""The objective's scale, over the median admittance. Less weakens the proof, more the claim."""
_PLAIN_TRIES = (1e-10, 1e-8)
_TRIANGLE_TRIES = (1e-8, 1e-7, 1e-6)
_DEGENERATE_TRIES = (1e-7, 1e-6, 1e-9)
"""The solver's regularisation at each try. Overlapping cones need more; short lines suffer from it.

Each try gives a valid bound, so the best is kept.
"""


@dataclass(frozen=True)
class Bound:
    loss_mw: float | None
    """The least loss that a feasible dispatch can have; infinite if none is; None if unproved."""
    method: str
    """The relaxation that gave the bound. Its first word is "sdp" or "soc"."""
    note: str
    """What the reader should know; empty if nothing."""


def loss_bound(
    evaluator: Evaluator,
    limits: Limits,
    *,
    best_loss_mw: float | None = None,
    may_stay: bool = False,
    clock: Clock | None = None,
    objective: Callable[[ConicRelaxation], Affine] | None = None,
) -> Bound:
    """A lower bound on the loss of every dispatch that is within `limits`.

    `best_loss_mw`, the loss of a feasible dispatch, saves work: worse ones need not be covered.
    With `may_stay`, taps and banks may also keep a present setting that is not one of their steps.
    The `clock` and Ctrl-C end the work after the solver's current iteration, with a weaker bound.
    `objective` adds another quantity to a relaxation, of a size like MW, that stands for the loss.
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
        elif circuit.shares:
            circuit = _narrowed(circuit, None if objective else best_loss_mw, stop)
        relaxations = _relaxations(circuit)
        while best < enough and not stopped and (stage := next(relaxations, None)):
            least = objective(stage[1]) if objective else stage[1].loss_mw
            if (found := _solve(stage[1], least, stop)) > best:
                best, method = found, stage[0]

    if best == math.inf:
        return Bound(best, method, Info("The relaxation proves that no dispatch meets the limits."))
    if stopped and best <= 0:
        return _no_bound("its search was stopped too early")
    if best == -math.inf:
        return _no_bound("the conic solver failed")
    note = Info("The search for a lower bound was stopped early; the bound holds but may be weak.")
    return Bound(best, method, note if stopped else "")


def _no_bound(reason: str) -> Bound:
    return Bound(None, "soc", Info(f"There is no lower bound, because {reason}."))


def _narrowed(circuit: Circuit, best_loss_mw: float | None, stop: Callable[[int], bool]) -> Circuit:
    """The circuit with a proved range of its slack's shares, for dispatches as good as the best."""
    most, base_mva = largest_totals(circuit), circuit.model.base_mva
    least, edges = -most, circuit.edges()
    circuit = within_totals(circuit, least, most)
    for _ in range(_NARROWINGS):
        if not (islands := kinked_islands(circuit)) or stop(0):
            break
        relaxation = ConicRelaxation(circuit, Cliques.of_edges(edges, circuit.admittances(edges)))
        assert relaxation.moved is not None
        if best_loss_mw is not None:
            relaxation.program.nonnegative(
                best_loss_mw + _CLOSED * abs(best_loss_mw) - relaxation.loss_mw
            )
        for k in islands:
            moved_mw = relaxation.moved[np.array([k])] * base_mva
            lowest = _solve(relaxation, moved_mw, stop) / base_mva
            if lowest == math.inf:  # the next relaxation finds that too
                return circuit
            least[k] = max(least[k], lowest)
            if best_loss_mw is not None:
                highest = -_solve(relaxation, moved_mw * -1.0, stop) / base_mva
                most[k] = np.clip(highest, least[k], most[k])
        circuit = within_totals(circuit, least, most)
    return circuit


def _relaxations(circuit: Circuit) -> Iterator[tuple[str, ConicRelaxation]]:
    """A quick relaxation, to have a bound in hand, then the tightest that is affordable."""
    edges = circuit.edges()
    admittances = circuit.admittances(edges)
    yield "soc", ConicRelaxation(circuit, Cliques.of_edges(edges, admittances))

    cliques = Cliques.by_elimination(edges, admittances, split=False)
    if cliques.work() > _CLIQUE_WORK:
        cliques = Cliques.by_elimination(edges, admittances, split=True)
    taps = affordable_taps(circuit, cliques, _CUT_BLOCKS)
    if not taps.size and all(len(clique) == 2 for clique in cliques.members):
        return
    relaxation = ConicRelaxation(circuit, cliques)
    method, extras = "sdp", []
    if not cliques.whole:
        method, extras = "soc", ["cliques of up to 3 nodes"]
    if taps.size:
        add_tap_cuts(relaxation, taps)
        extras.append("tap cuts")
    if extras:
        method += f" with {' and '.join(extras)}"
    yield method, relaxation


def _solve(relaxation: ConicRelaxation, objective_mw: Affine, stop: Callable[[int], bool]) -> float:
    model, program = relaxation.circuit.model, relaxation.program
    admittance = float(np.median(np.abs(model.stamps[:, 1]))) if len(model.stamps) else 1.0
    scale = _OBJECTIVE_SCALE / (model.base_mva * admittance)
    best = -math.inf
    for regularisation in _regularisations(relaxation):
        found = program.minimise(objective_mw * scale, regularisation=regularisation, stop=stop)
        best = max(best, found.bound)
        if best == math.inf or abs(found.claimed - best) <= _SETTLED * abs(found.claimed):
            break
        if stop(0):
            break
    return best / scale


def _regularisations(relaxation: ConicRelaxation) -> tuple[float, ...]:
    if any(block.kind == SEMIDEFINITE for block in relaxation.program.blocks):
        return _DEGENERATE_TRIES if relaxation.cliques.whole else _TRIANGLE_TRIES
    return _DEGENERATE_TRIES if len(relaxation.positions.ff) else _PLAIN_TRIES
