"""The lower bound on the loss: which relaxation is solved, and what is said of it."""

from dataclasses import dataclass

from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import Limits
from rpd.reactive.bound.chordal import maximal_cliques
from rpd.reactive.bound.circuit import Circuit
from rpd.reactive.bound.relaxation import Relaxation


@dataclass(frozen=True)
class Bound:
    loss_mw: float | None
    method: str
    note: str


def loss_bound(
    evaluator: Evaluator,
    limits: Limits,
    *,
    best_loss_mw: float | None = None,
    may_stay: bool = False,
    time_limit: float | None = None,
) -> Bound:
    if evaluator.mismatch:
        return Bound(None, "sdp", f"There is no lower bound, because {evaluator.mismatch}.")
    circuit = Circuit.of(evaluator, limits, may_stay=may_stay)
    cliques = maximal_cliques(len(circuit.low), circuit.edges())
    relaxation = Relaxation(evaluator, limits, circuit, cliques)
    return Bound(10 * relaxation.program.minimise(relaxation.loss * 0.1).bound, "sdp", "")
