"""What the columns of a scaling do to a batch: linear maps, worked out once for all its rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow.jit import compiled
from rpd.flow.model import Batch, Model
from rpd.grid.elements import Element
from rpd.grid.scaling import STAYS, Scaling


class ScaledModel:
    def __init__(self, model: Model, powers: pd.DataFrame, scaling: Scaling) -> None:
        """`powers` is `model.powers` without the power that is a control."""
        self._model = model
        self._elements, self._followers = tuple(scaling.elements), scaling.followers
        place, following = scaling.places(powers.index.tolist()), scaling.following
        self._place = np.append(place, np.full(len(model.attached.node) - len(place), -1))
        self._own = powers.own.to_numpy()
        self._per_power = powers[["per_injection", "per_current", "per_shunt"]].to_numpy(complex)
        rows = np.flatnonzero(place >= 0)  # the other elements are out of service
        place, node, own = place[rows], model.attached.node[rows], powers.own.to_numpy()[rows]

        # A node's complex value is two floats: MW go to the first, and Mvar to the second.
        column = np.append(following.p_column[place], following.q_column[place])
        cell, stated = np.append(2 * node, 2 * node + 1), np.append(own.real, own.imag)
        weight = np.concatenate(following.weights(place, own))
        self._maps = {}
        for name, per_power in zip(
            ("injection", "current", "shunt"), self._per_power[rows].T, strict=True
        ):
            per_power = np.append(per_power.real, per_power.imag)
            if not (used := (column != STAYS) & (per_power != 0)).any():
                continue
            gone = np.bincount(cell[used], (stated * per_power)[used], 2 * model.size)
            used &= weight != 0
            indices = column[used].astype(np.uint32), cell[used].astype(np.uint32)
            self._maps[name] = gone.view(complex), *indices, (weight * per_power)[used]

        curved = [element for element in model.capabilities if element[0] == "gen"]
        self._curves = {
            element: (model.capabilities[element], model.powers.node[element], at)
            for element, at in zip(curved, scaling.places(curved)[:, None], strict=True)
            if at >= 0
        }
        node_of = model.sources.set_index(["element", "index"]).node if following.set_points else {}
        self._held = {node_of[e]: k for e, k in following.set_points.items() if e in node_of}

    def serves(self, scaling: Scaling) -> bool:
        same = scaling.elements is self._elements or tuple(scaling.elements) == self._elements
        return same and scaling.followers is self._followers

    def applied(self, batch: Batch, scaling: Scaling) -> Batch:
        values, changed = np.ascontiguousarray(scaling.factors, dtype=float), {}
        for name, (gone, *terms) in self._maps.items():
            rest = getattr(batch, name) - gone
            changed[name] = total = np.empty((max(len(rest), len(values)), len(gone)), complex)
            _add_terms(rest.view(float), values, *terms, total.view(float))
        batch = replace(batch, **changed)
        if self._curves:
            batch = batch.own("q_min", "q_max")
        for element, change in self.limit_changes(scaling).items():
            node = self._curves[element][1]
            batch.q_min[:, node] += change[:, 0]
            batch.q_max[:, node] += change[:, 1]
        if self._held:
            batch = batch.own("voltage")
        for node, column in self._held.items():
            batch.voltage[:, node] *= values[:, column] / np.abs(batch.voltage[:, node])
        return batch

    def limit_changes(self, scaling: Scaling) -> dict[Element, Floats]:
        """(points, 2): how far each gen's reactive limits move along its capability curve."""
        changes: dict[Element, Floats] = {}
        for element, (curve, _, place) in self._curves.items():
            output = scaling.powers(place, np.array([curve.output_mw + 0j]))[:, 0].real
            moved = np.array(curve.limits_at(output)).T - curve.limits()
            changes[element] = moved / self._model.base_mva
        return changes

    def power_changes(self, scaling: Scaling, points: Ints, rows: Ints) -> Complexes:
        """(rows, 3): what the scaling adds to these rows of `Model.attached`, each at its point."""
        changes, scaled = np.zeros((len(rows), 3), complex), self._place[rows] >= 0
        distinct, column = np.unique(rows[scaled], return_inverse=True)
        more = scaling.powers(self._place[distinct], self._own[distinct]) - self._own[distinct]
        more = more[points[scaled] % len(more), column, None]
        per_power = self._per_power[rows[scaled]]
        changes[scaled] = more.real * per_power.real + 1j * more.imag * per_power.imag
        return changes


@compiled
def _add_terms(rest: Any, values: Any, column: Any, cell: Any, weight: Any, total: Any) -> None:
    """total = rest + values @ a sparse matrix. One row of either serves all."""
    for point in range(len(total)):
        row, start = total[point], rest[min(point, len(rest) - 1)]
        own = values[min(point, len(values) - 1)]
        for k in range(len(row)):
            row[k] = start[k]
        for k in range(len(cell)):
            row[cell[k]] += weight[k] * own[column[k]]
