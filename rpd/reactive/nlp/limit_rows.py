"""The rows of a formulation that keep reactive limits, ratings and exchanges."""

from typing import TYPE_CHECKING

import numpy as np

from rpd.core.arrays import Floats, Ints
from rpd.flow.model import PV, SLACK
from rpd.reactive.nlp import formulas
from rpd.reactive.nlp.builder import PRICE
from rpd.reactive.nlp.prices import PricedRows
from rpd.reactive.nlp.regulation import moving_limits

if TYPE_CHECKING:
    from rpd.reactive.nlp.formulation import Formulation


def limit_reactive_power(point: "Formulation", injection: Floats) -> Ints:
    """Add the reactive limits, and return three rows by node, or -1: one for both limits, or one
    for the lower and one for the upper where they depend on the voltage."""
    builder, reactive, per_unit = point.builder, point.reactive_limit, point.per_unit
    nodes, rows = reactive.nodes, np.full((3, point.model.size), -1)
    low, high = (end[0] + injection[nodes] for end in reactive.bounds(point.base))
    law = point.base.q_law[0, nodes] if point.base.q_law.size else np.zeros((len(nodes), 2, 2))
    running = np.isin(point.base.kind[0, nodes], (PV, SLACK))
    plain = running & ~law.any(axis=(1, 2))
    rows[0, nodes[plain]] = builder.limit(
        plain.sum(), low[plain] * per_unit, high[plain] * per_unit, PRICE
    )
    for side, end in enumerate((low, high)):
        if not (own := running & ~plain & np.isfinite(end)).any():
            continue
        constant = (end[own] - law[own, side].sum(axis=1)) * per_unit
        least, most = (-np.inf, constant) if side else (constant, np.inf)
        rows[1 + side, nodes[own]] = added = builder.limit(own.sum(), least, most, PRICE)
        moving_limits(builder, point.model, added, point.vm[nodes[own]], law[own, side])
    for own in rows:
        point.price(reactive, own[nodes], per_unit / point.model.base_mva)
    return rows


def limit_loadings(point: "Formulation") -> None:
    model, builder = point.model, point.builder
    allowed = np.where(point.in_service > 0, point.problem.limits.rating.by_branch(), np.inf)
    for elements in point.elements:
        rated = np.flatnonzero(np.isfinite(allowed[elements.branches]))
        terms, branches = elements.terms, elements.branches[rated]
        data = np.column_stack([terms.data[rated], ~model.apparent[branches]])
        variables = list(terms.variables[rated].T)
        squares = builder.evaluate(formulas.loading(terms.formula), 2, variables, data).outputs
        if elements.curves and rated.size:
            point.curve_data.append((data, elements.curves, rated))
        ends = model.per_rating[branches].T / point.in_service[branches]
        for square, per_rating in zip(squares.T, ends, strict=True):
            own, most = per_rating > 0, allowed[branches]
            # Halved, so that near the limit a breach is measured as the loading's own would be.
            rows = builder.limit(own.sum(), -np.inf, most[own] / 2, PRICE, lazy=True)
            builder.add(rows, square[own], (per_rating**2 / (2 * most))[own])
            point.rating_rows.append((rows, model.branch_rated[branches[own]]))
    point.priced += [
        PricedRows(point.problem.limits.rating, *own, 0.01, squared=True)
        for own in point.rating_rows
    ]


def limit_exchanges(point: "Formulation") -> None:
    limit, builder, per_unit = point.problem.limits.exchange, point.builder, point.per_unit
    rows = builder.limit(len(limit.high), limit.low * per_unit, limit.high * per_unit, PRICE)
    for row, at in zip(rows, limit.interfaces, strict=True):
        builder.add(row, point.branch_flows[at.branches, 2 * at.ends + 1], per_unit)
        builder.add(row, point.supplied(at.slacks, reactive=True), per_unit)
    point.price(limit, rows, per_unit / point.model.base_mva)
