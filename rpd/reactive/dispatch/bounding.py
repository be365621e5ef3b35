"""A dispatch's lower bound and gap, as fields of its result."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rpd.core.clock import Clock
from rpd.core.notes import Info
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import Limits
from rpd.reactive.active.outputs import OutputCost
from rpd.reactive.bound.outputs import output_cost
from rpd.reactive.bound.solve import Bound, loss_bound
from rpd.reactive.problem import DispatchProblem
from rpd.reactive.verified import VerifiedDispatch


@dataclass(frozen=True)
class Bounding:
    """Finds the bound of one verified dispatch. Its methods add their remarks to `notes`."""

    evaluator: Evaluator
    problem: DispatchProblem
    best: VerifiedDispatch
    clock: Clock
    notes: list[str]

    def of_loss(self, searched: Limits) -> dict[str, Any]:
        """The bound on the loss. The ratings in `searched` allow the inherited overloads."""
        best, limits = self.best, replace(self.problem.limits, rating=searched.rating)
        known = best.loss_mw if limits.violations(best.flows).empty else None
        if known is not None and not best.feasible:
            self.notes.append(
                Info("The lower bound is of the dispatches that inherit these overloads.")
            )
        found = self._relax(limits, best_loss_mw=known)
        if found.loss_mw is None or found.loss_mw == math.inf:
            return {}
        return {"lower_bound_mw": found.loss_mw} | _gap(known, found.loss_mw, found)

    def of_outputs(self, term: OutputCost, *, never_negative: bool) -> dict[str, Any]:
        if term.segments.coefficients[:, 3:].any():
            self.notes.append(
                Info("There is no lower bound, because a cost is of a degree above two.")
            )
            return {}
        known, limits = self.best.objective if self.best.feasible else None, self.problem.limits
        found = self._relax(
            limits,
            best_loss_mw=None if known is None else known / term.price,
            objective=partial(output_cost, term, limits.angle),
        )
        if found.loss_mw is None or found.loss_mw == math.inf:
            return {}
        bound = max(found.loss_mw * term.price, 0.0 if never_negative else -math.inf)
        return {"lower_bound": bound} | _gap(known, bound, found)

    def _relax(self, limits: Limits, **options: Any) -> Bound:
        problem, settings = self.problem, self.best.settings
        between = (settings != problem.nearest(settings))[problem.integer].any()
        may_stay = problem.max_moves is not None or bool(between)
        found = loss_bound(self.evaluator, limits, may_stay=may_stay, clock=self.clock, **options)
        if found.note:
            self.notes.append(found.note)
        return found


def _gap(known: float | None, bound: float, found: Bound) -> dict[str, Any]:
    gap = 100 * (known - bound) / abs(known) if known else None
    return {"gap_percent": gap, "bound_method": found.method}
