"""A quadratic model of the loss in the power of all candidates, to rank moves without solving."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Floats, Ints
from rpd.dg.scoring import Scorer
from rpd.flow.jacobian import Equations
from rpd.flow.points import Points, Units

_COLUMNS_AT_ONCE = 32  # more is quicker, and takes more memory


class LossModel:
    """loss(z) = loss(z0) + g (z - z0) + (z - z0) H (z - z0) / 2, for the sizes z of all candidates.

    The gradient g is exact at z0. The curvature H is that of the network without DG, where a
    branch of conductance G loses G (dV^2 + dangle^2). Only its diagonal blocks and the columns
    of buses in use are worked out, so that its memory grows with the network and no faster.
    """

    def __init__(self, scorer: Scorer) -> None:
        """Build the model for a scorer, which must use the fast engine."""
        self._scorer, self._sizes = scorer, scorer.sizes
        model, flows = scorer.timeline.model, scorer.timeline.as_set
        self._count, self._axes = len(scorer.nodes), len(scorer.sizes.axes)
        equations = Equations.of(model, model.base)
        self._factors = splu(equations.jacobian(flows.voltage[0]))

        identity = sparse.eye_array(model.size, format="csr")
        power = scorer.sizes.axes[None] * scorer.guide.typical[1] / model.base_mva
        at_sites = [
            sparse.kron(identity[:, scorer.nodes], part) for part in (power.real, power.imag)
        ]
        self._inject = (equations.selection() @ sparse.vstack(at_sites)).tocsc()
        across = identity[model.ends[:, 0]] - identity[model.ends[:, 1]]
        weight = 2 * model.base_mva * np.maximum(model.stamps[:, 3].real, 0) * model.counted
        laplacian = across.T @ sparse.diags_array(weight) @ across
        whole = sparse.block_diag([laplacian, laplacian], format="csr")
        self._curvature = whole[equations.unknowns][:, equations.unknowns]
        self._columns: dict[int, Floats] = {}
        self._diagonal = self._diagonal_blocks()

    def _response(self, first: int, last: int) -> Floats:
        columns = self._inject[:, first * self._axes : last * self._axes]
        return self._factors.solve(columns.toarray())

    def _diagonal_blocks(self) -> Floats:
        blocks = []
        for first in range(0, self._count, _COLUMNS_AT_ONCE):
            response = self._response(first, min(first + _COLUMNS_AT_ONCE, self._count))
            shape = (len(response), -1, self._axes)
            pulled = (self._curvature @ response).reshape(shape)
            blocks.append(np.einsum("sca,scb->cab", response.reshape(shape), pulled))
        return np.concatenate(blocks)

    def _hessian(self, sites: Ints) -> Floats:
        """The columns of these candidates, shaped (candidates, axes, their variables)."""
        for site in set(sites.tolist()) - self._columns.keys():
            pulled = self._curvature @ self._response(site, site + 1)
            column = self._inject.T @ self._factors.solve(pulled, "T")
            self._columns[site] = column.reshape(self._count, self._axes, self._axes)
        none = np.empty((self._count, self._axes, 0))
        return np.concatenate([none, *(self._columns[site] for site in sites.tolist())], axis=2)

    def linear_term(self, sites: Ints, x: Floats) -> Floats:
        """The linear term g - H z0 for each candidate, with z0 at this placement."""
        timeline, units = self._scorer.timeline, self._scorer.units(sites[None], x[None])
        model, (scaling, share) = timeline.model, self._scorer.guide.typical
        points = Points(scaling=scaling, units=Units(units.node, units.power * share))
        flows = timeline.evaluator.fast.solve(points)
        if not flows.converged[0]:
            flows, x = timeline.as_set, 0 * x
        equations, v = Equations.of(model, model.base), flows.voltage[0]
        branches = equations.admittance - sparse.diags_array(model.base.shunt[0])
        pull = ((branches + branches.conj().T) @ v).conj() * v * model.base_mva
        by_state = np.append(-pull.imag, pull.real / np.abs(v))[equations.unknowns]
        gradient = self._inject.T @ splu(equations.jacobian(v)).solve(by_state, "T")
        return gradient.reshape(-1, self._axes) - self._hessian(sites) @ x.ravel()

    def extend(self, linear: Floats, kept: Ints) -> tuple[Floats, Floats]:
        """The model's least loss and all the sizes, with one more unit at each candidate."""
        axes, columns = self._axes, self._hessian(kept)
        old, size = len(kept) * axes, (len(kept) + 1) * axes
        h, c = np.empty((self._count, size, size)), np.empty((self._count, size))
        h[:, :old, :old], h[:, old:, old:] = columns[kept].reshape(old, old), self._diagonal
        h[:, old:, :old], h[:, :old, old:] = columns, columns.transpose(0, 2, 1)
        c[:, :old], c[:, old:] = linear[kept].ravel(), linear
        x = self._sizes.repair(self._least(h, c).reshape(self._count, -1, axes))
        z = x.reshape(self._count, size)
        loss = np.einsum("ci,ci->c", c + np.einsum("cij,cj->ci", h, z) / 2, z)
        loss[kept] = np.inf
        return loss, x

    def _least(self, h: Floats, c: Floats) -> Floats:
        """Minimise each quadratic, with a quadratic penalty on each size limit that it passes."""
        count, size = c.shape[1] // self._axes, c.shape[1]
        a, b = self._sizes.inequalities(count)
        a = np.vstack([a, np.eye(size), -np.eye(size)])
        b = np.concatenate([b, np.tile(self._sizes.high, count), -np.tile(self._sizes.low, count)])
        typical = max(float(self._diagonal.max()), 1e-12)
        h = h + 1e-9 * typical * np.eye(size)
        z = np.linalg.solve(h, -c[..., None])[..., 0]
        passed = np.zeros((len(c), len(b)), bool)
        for _ in range(6):
            now = z @ a.T > b
            if not (rows := np.flatnonzero((now != passed).any(axis=1))).size:
                break
            passed = now
            penalties = a.T * (1e3 * typical * passed[rows, None])
            right = penalties @ b - c[rows]
            z[rows] = np.linalg.solve(h[rows] + penalties @ a, right[..., None])[..., 0]
        return z

    def descend(self, linear: Floats, sites: Ints) -> tuple[float, Ints, Floats]:
        """Move each unit in turn to the model's best bus, until none moves."""
        least, settled = np.inf, 0
        while settled < len(sites):
            loss, x = self.extend(linear, sites[1:])
            best = int(loss.argmin())
            better = loss[best] < least - 1e-9 * abs(loss[best])
            site = best if better else sites[0]
            settled = 1 if better else settled + 1
            least, sites, sizes = min(least, loss[site]), np.append(sites[1:], site), x[site]
        return float(least), sites, sizes
