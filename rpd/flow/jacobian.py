"""The admittance matrix and the power-flow Jacobian of one point, as scipy sparse matrices."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.flow import remote
from rpd.flow.model import PQ, PV, Batch, Model


def point_stamps(model: Model, batch: Batch, point: int = 0) -> Complexes:
    """The admittances of all branches at one point."""
    stamps = model.stamps.copy()
    real = batch.branches[point] >= 0
    stamps[batch.branches[point, real]] = batch.stamps[point, real]
    return stamps


@dataclass(frozen=True)
class Equations:
    """The power-flow equations of one point.

    The unknowns are the angles of `angle_nodes`, then the magnitudes of `vm_nodes`; the
    equations are the active power of the first, then the reactive power of the second.

    Remote regulation puts more between the two: the magnitudes of `plant_nodes`, and as many
    `plant_rows`. These balance the regulated nodes, and keep the plants to their shares.
    """

    admittance: sparse.csr_array
    injection: Complexes
    current: Complexes
    angle_nodes: Ints
    vm_nodes: Ints
    plant_nodes: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    plant_rows: sparse.csr_array | None = None
    """Each row weighs the reactive powers of all nodes."""

    @classmethod
    def of(cls, model: Model, batch: Batch, point: int = 0) -> "Equations":
        one = batch[[point]]
        nodes = np.arange(model.size)
        rows = np.append(model.ends[:, [0, 0, 1, 1]], nodes)
        columns = np.append(model.ends[:, [0, 1, 0, 1]], nodes)
        values = np.append(point_stamps(model, one), one.shunt[0])
        admittance = sparse.csr_array((values, (rows, columns)), shape=(model.size, model.size))
        turning, floating = nodes[one.kind[0] <= PV], nodes[remote.floating(model.remote, one)[0]]
        given = admittance, one.injection[0], one.current[0], turning, floating
        return cls(*given, *_plant_equations(model, one)) if model.remote else cls(*given)

    @property
    def unknowns(self) -> Ints:
        """Their places among the angles, then the magnitudes, of all nodes."""
        size = len(self.injection)
        return np.concatenate([self.angle_nodes, size + self.plant_nodes, size + self.vm_nodes])

    def selection(self) -> sparse.csr_array:
        """`select` as a matrix, on the active and then the reactive powers of all nodes."""
        size = len(self.injection)
        rows = sparse.eye_array(2 * size, format="csr")
        shared = [] if self.plant_rows is None else [self.plant_rows @ rows[size:]]
        return sparse.vstack([rows[self.angle_nodes], *shared, rows[size + self.vm_nodes]], "csr")

    def power(self, v: Complexes) -> Complexes:
        return v * (self.admittance @ v).conj()

    def surplus(self, v: Complexes) -> Complexes:
        """What each node's voltage source would have to supply."""
        return self.power(v) + self.current * np.abs(v) - self.injection

    def select(self, power: Complexes) -> Floats:
        shared = [] if self.plant_rows is None else self.plant_rows @ power.imag
        return np.concatenate([power.real[self.angle_nodes], shared, power.imag[self.vm_nodes]])

    def full_jacobian(self, v: Complexes) -> sparse.csc_array:
        """Of every node's surplus, active and then reactive, by every angle and magnitude."""
        nodes = np.arange(len(v))
        return Equations(self.admittance, self.injection, self.current, nodes, nodes).jacobian(v)

    def jacobian(self, v: Complexes) -> sparse.csc_array:
        """The derivative of `select(surplus(v))`; magnitudes in per unit, not scaled by V."""
        if self.plant_rows is not None:
            return (self.selection() @ self.full_jacobian(v)[:, self.unknowns]).tocsc()
        y, nodes = self.admittance.tocoo(), np.arange(len(v))
        vm = np.where(v == 0, 1.0, np.abs(v))
        terms, power = v[y.row] * (y.data * v[y.col]).conj(), self.power(v)
        by_angle = np.append(-1j * terms, 1j * power)
        by_vm = np.append(terms / vm[y.col], power / vm + self.current)
        i, j = np.append(y.row, nodes), np.append(y.col, nodes)

        angles, size = len(self.angle_nodes), len(self.angle_nodes) + len(self.vm_nodes)
        p, q = np.full((2, len(v)), -1)
        p[self.angle_nodes], q[self.vm_nodes] = np.arange(angles), np.arange(angles, size)
        rows = np.concatenate([p[i], p[i], q[i], q[i]])
        columns = np.concatenate([p[j], q[j], p[j], q[j]])
        values = np.concatenate([by_angle.real, by_vm.real, by_angle.imag, by_vm.imag])
        kept = (rows >= 0) & (columns >= 0)
        return sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))

    def moved(self, v: Complexes, step: Floats) -> Complexes:
        state = np.append(np.angle(v), np.abs(v))
        state[self.unknowns] += step
        angle, vm = np.split(state, 2)
        return vm * np.exp(1j * angle)

    def solve(self, v: Complexes, tolerance: float, most_steps: int = 30) -> Complexes | None:
        """Newton's method with pivoting and step halving, for points the kernel gives up on."""
        mismatch = self.select(self.surplus(v))
        for _ in range(most_steps):
            if np.abs(mismatch).max(initial=0) <= tolerance:
                return v
            try:
                step = splu(self.jacobian(v)).solve(-mismatch)
            except RuntimeError:  # singular
                return None
            for length in 0.5 ** np.arange(8):
                trial = self.moved(v, length * step)
                left = self.select(self.surplus(trial))
                if np.linalg.norm(left) < np.linalg.norm(mismatch):
                    break
            else:
                return None
            v, mismatch = trial, left
        return None


def _plant_equations(model: Model, one: Batch) -> tuple[Ints, sparse.csr_array]:
    """`plant_nodes` and `plant_rows`. Each plant is compared with the largest of its group."""
    groups, share = model.remote, remote.shares(model.remote, one)[0]
    active, held = np.flatnonzero(share), groups.held[remote.held_groups(groups, one)[0]]
    largest = np.lexsort((-share, groups.group))[groups.first][groups.group]
    others = active[largest[active] != active]
    nodes = sparse.eye_array(model.size, format="csr")
    ratio = sparse.diags_array(share[others] / share[largest[others]])
    sharing = nodes[groups.plants[others]] - ratio @ nodes[groups.plants[largest[others]]]
    balances = nodes[held[one.kind[0, held] == PQ]]
    return np.setdiff1d(groups.plants[active], held), sparse.vstack([balances, sharing], "csr")
