"""The output of every generator at any settings, and an objective that sums curves of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.evaluator import Evaluator
from rpd.flow.limits import Limits
from rpd.flow.limits.active import SlackLimit
from rpd.flow.model import Flows
from rpd.grid.costs import CostCurve
from rpd.grid.generation import Generator
from rpd.reactive.nlp.builder import OBJECTIVE, PRICE
from rpd.reactive.nlp.formulation import Formulation
from rpd.reactive.nlp.prices import PricedRows

_FAR_MW = 1e6


@dataclass(frozen=True)
class Outputs:
    units: tuple[Generator, ...]
    """The energised generators, with those of `slack` first."""
    control: Ints
    """Each generator's place among the controls, or -1."""
    slack: SlackLimit

    @classmethod
    def of(cls, evaluator: Evaluator, limits: Limits) -> "Outputs":
        live = set(evaluator.model.buses.tolist())
        others = (unit for unit in evaluator.case.generation if unit.bus in live and not unit.slack)
        units = (*limits.slack.units, *others)
        place = {control.cells[0]: k for k, control in enumerate(evaluator.controls)}
        control = np.array([place.get((*unit.element, "p_mw"), -1) for unit in units])
        return cls(units, control, limits.slack)

    def column(self, name: str) -> np.ndarray:
        return np.array([getattr(unit, name) for unit in self.units])

    @cached_property
    def moving(self) -> Ints:
        return np.flatnonzero(self.control >= 0)

    def at(self, settings: Floats, flows: Flows) -> Floats:
        """(points, units): the output of each generator, in MW."""
        output = np.tile(self.column("p_mw"), (len(settings), 1))
        scaling = self.column("scaling")[self.moving]
        output[:, self.moving] = settings[:, self.control[self.moving]] * scaling
        output[:, : len(self.slack.units)] = self.slack.values(flows) * self.slack.model.base_mva
        return output


@dataclass(frozen=True)
class Segments:
    """The curves of the units that are free, in pieces. An output is `offset` plus its pieces.

    Where a curve is convex, the cheapest such sum costs what the curve says, and elsewhere less.
    """

    units: Ints
    offset: Floats
    constant: float
    """The part of the objective that the pieces' polynomials leave out."""
    owner: Ints
    """Each piece's place in `units`."""
    low: Floats
    high: Floats
    """The ends of each piece; infinite for a unit's only piece, which its own limits hold."""
    coefficients: Floats


@dataclass(frozen=True)
class OutputCost:
    """A term of the objective. It also adds the slacks' and the angles' limits to a program."""

    outputs: Outputs
    curves: Sequence[CostCurve]
    price: float = 1.0
    """The rough cost of one MW, which sets the objective's scale."""

    def each(self, output_mw: Floats) -> Floats:
        costs = [curve(own) for curve, own in zip(self.curves, output_mw.T, strict=True)]
        return np.column_stack(costs)

    def value(self, settings: Floats, flows: Flows) -> Floats:
        return self.each(self.outputs.at(settings, flows)).sum(axis=1)

    @cached_property
    def segments(self) -> Segments:
        units: list[int] = []
        offset, constant, pieces = [], 0.0, []
        for k, (unit, curve) in enumerate(zip(self.outputs.units, self.curves, strict=True)):
            if not unit.slack and self.outputs.control[k] < 0:
                constant += float(curve(unit.p_mw))
                continue
            # A slack may have to leave its range, and a curve that bends down needs one.
            own = curve if unit.slack else curve.within(unit.low, unit.high)
            ends = [-np.inf, *own.breaks, np.inf]
            if own.bends_down(1e-12):
                ends[0] = min(max(unit.low, -_FAR_MW), ends[1])
                ends[-1] = max(min(unit.high, _FAR_MW), ends[-2])
            pieces += [(len(units), *ends[i : i + 2], p) for i, p in enumerate(own.polynomials)]
            units.append(k)
            offset.append(-sum(own.breaks))
            constant -= sum(float(own(p_mw)) for p_mw in own.breaks)
        owner, low, high, polynomials = zip(*pieces, strict=True)
        width = max(3, *map(len, polynomials))
        coefficients = np.array([(*p, *[0.0] * (width - len(p))) for p in polynomials])
        places = np.array(owner), np.array(low), np.array(high)
        return Segments(np.array(units), np.array(offset), constant, *places, coefficients)

    def formulate(self, point: Formulation) -> None:
        builder, model, outputs, pieces = point.builder, point.model, self.outputs, self.segments
        unit_mw = model.base_mva * model.power_unit
        free = outputs.control[pieces.units[len(outputs.slack.units) :]]
        quantity = np.append(_slack_outputs(point), point.controls[free])
        scaling = np.where(outputs.column("slack"), 1, outputs.column("scaling"))[pieces.units]

        # An only piece is the unit's own variable. The others are new, and add up to it.
        several = np.bincount(pieces.owner) > 1
        new, variable, factor = several[pieces.owner], quantity[pieces.owner], scaling[pieces.owner]
        start = builder.start_of(variable) * factor
        low, high = pieces.low[new], pieces.high[new]
        variable[new] = builder.variable(start[new].clip(low, high), low, high, unit_mw)
        factor[new] = 1
        rows, offset = np.full(len(several), -1), pieces.offset[several] / unit_mw
        rows[several] = builder.require(len(offset), offset, offset)
        builder.add(rows, quantity, scaling / unit_mw)
        builder.add(rows[pieces.owner], variable, -1 / unit_mw)

        data = pieces.coefficients * factor[:, None] ** np.arange(pieces.coefficients.shape[1])
        data[0, 0] += pieces.constant
        builder.add(OBJECTIVE, builder.evaluate(_polynomial, 1, [variable], data).outputs)
        _limit_angles(point)


def _polynomial(x: Any, coefficients: Any) -> list[Any]:
    value = 0
    for power in reversed(range(coefficients.numel())):
        value = value * x[0] + coefficients[power]
    return [value]


def _slack_outputs(point: Formulation) -> Ints:
    """Add a variable for each slack unit's output, in MW, with its limits."""
    builder, model, slack = point.builder, point.model, point.problem.limits.slack
    supplied = point.supplied(model.slack_nodes, reactive=False)[slack.column]
    per_unit, unit_mw = 1 / model.power_unit, model.base_mva * model.power_unit
    start = slack.stated + slack.share * builder.start_of(supplied)
    if not point.start.converged[0]:
        start = start.clip(slack.low, slack.high)
    outputs = builder.variable(start * model.base_mva, unit=unit_mw)
    rows = builder.require(len(outputs), slack.stated * per_unit, slack.stated * per_unit)
    builder.add(rows, outputs, 1 / unit_mw)
    builder.add(rows, supplied, -slack.share * per_unit)
    limited = np.isfinite(slack.low) | np.isfinite(slack.high)
    low, high = slack.low[limited] * per_unit, slack.high[limited] * per_unit
    rows = builder.limit(len(low), low, high, PRICE)
    builder.add(rows, outputs[limited], 1 / unit_mw)
    point.priced.append(PricedRows(slack, rows, np.flatnonzero(limited), 1 / unit_mw))
    return outputs


def _limit_angles(point: Formulation) -> None:
    builder, limit = point.builder, point.problem.limits.angle
    first, second = point.va[point.model.ends[limit.branches].T]
    turns = np.round((builder.start_of(first) - builder.start_of(second)) / (2 * np.pi))
    low, high = (np.radians(end) + 2 * np.pi * turns for end in (limit.low, limit.high))
    rows = builder.limit(len(turns), low, high, PRICE, lazy=True)
    builder.add(rows, first)
    builder.add(rows, second, -1.0)
    point.priced.append(PricedRows(limit, rows, np.arange(len(rows)), 1 / limit.one_pu))
