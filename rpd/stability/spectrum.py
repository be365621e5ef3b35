"""The modes of one point's reduced Jacobian, J_R = J_qv - J_qa inverse(J_pa) J_pv.

J_R is dense, but solving with it is one sparse solve with the full Jacobian.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from rpd.core.arrays import Complexes, Floats, Ints
from rpd.errors import NoSolutionError
from rpd.flow.jacobian import Equations

DENSE_UP_TO = 300
"""The number of PQ nodes up to which all modes are computed, which is surer but takes n^3."""
_MOST_NEGATIVE = 200
"""The most negative modes that are looked for in a larger network. Each costs solves."""
_CLOSE = 1e-4  # modes this near are refined together; more is safer, and makes larger blocks


@dataclass(frozen=True)
class Modes:
    """One column for each mode, one row for each PQ node; left.T @ right is the identity."""

    values: Complexes
    right: Complexes
    left: Complexes
    complete: bool = True
    """False where negative modes may be missing."""

    def __getitem__(self, which: Any) -> "Modes":
        return Modes(self.values[which], self.right[:, which], self.left[:, which], self.complete)

    @property
    def participation(self) -> Floats:
        return (self.right * self.left).real


class ReducedJacobian:
    """In per unit on the equations' own base."""

    def __init__(self, equations: Equations, voltage: Complexes) -> None:
        self.size = len(equations.vm_nodes)
        self._eliminated = len(equations.unknowns) - self.size
        self._full = equations.jacobian(voltage)

    @cached_property
    def _ordered(self) -> tuple[Ints, Any]:
        """The place of each unknown in an order with little fill, and the Jacobian in it."""
        place = _factorise(self._full, "MMD_AT_PLUS_A").perm_c
        order = np.argsort(place)
        return place, self._full[order][:, order]

    def _factors(self, shift: complex) -> Any:
        """To solve with J_R - shift."""
        place, full = self._ordered
        on_vm = place[self._eliminated :]
        shifted = sparse.csc_array((np.full(self.size, shift), (on_vm, on_vm)), shape=full.shape)
        return _factorise(full - shifted, "NATURAL")

    @cached_property
    def _unshifted(self) -> Any:
        return self._factors(0.0)

    def _solve(self, factors: Any, q: Any, trans: str = "N") -> Any:
        place = self._ordered[0]
        padded = np.zeros((len(place), *q.shape[1:]), q.dtype, order="F")
        padded[place[self._eliminated :]] = q
        return factors.solve(padded, trans)[place]

    def response(self, q: Any) -> Any:
        """The change of all the equations' unknowns for changes of reactive power."""
        if np.iscomplexobj(q):
            return self.response(q.real) + 1j * self.response(q.imag)
        return self._solve(self._unshifted, q)

    def inverse(self, q: Any) -> Any:
        return self.response(q)[self._eliminated :]

    def nearest(self, count: int) -> tuple[Complexes, Complexes]:
        """At least `count` eigenvalues from zero outwards, and their right vectors."""
        if self.size <= 60 or count > self.size // 3:
            inverted, vectors = np.linalg.eig(self.inverse(np.eye(self.size)))
        else:
            operator = LinearOperator((self.size,) * 2, self.inverse, dtype=float)
            start = np.random.default_rng(0).random(self.size)
            try:
                inverted, vectors = eigs(operator, count, v0=start, ncv=max(3 * count, 24))
            except ArpackError:
                raise NoSolutionError("The eigenvalue iteration does not converge.") from None
        order = _outwards(1 / inverted)
        return 1 / inverted[order].astype(complex), vectors[:, order].astype(complex)

    def modes(self, count: int, *, negative: bool = False) -> Modes:
        """The `count` modes nearest zero; with `negative`, the other negative ones follow."""
        if self.size <= DENSE_UP_TO or count > self.size // 4:
            values, right = self.nearest(self.size)
            found = Modes(values, right, np.linalg.inv(right).T)
        else:
            # A few more, so that a repeated or complex eigenvalue at the end is whole.
            values, right = self.nearest(count + 2)
            needed = np.abs(values) <= abs(values[count - 1]) * (1 + _CLOSE)
            values, right = values[needed], right[:, needed]
            if negative:
                far, vectors = self._negative(abs(values[0]))
                new = np.abs(far) > np.abs(values[-1]) * (1 + 1e-5)
                values, right = np.append(values, far[new]), np.hstack([right, vectors[:, new]])
            found = self._refined(values, right)
            if (values.real < 0).sum() >= _MOST_NEGATIVE:
                found = replace(found, complete=False)
        kept = np.arange(len(found.values)) < count
        return found[kept | (negative & (found.values.real < 0))]

    def _negative(self, smallest: float) -> tuple[Complexes, Complexes]:
        """Rough modes with a negative real part, however far from zero.

        (J_R - s) inverse(J_R + s) enlarges exactly these, most of all near -s. A product of such
        factors, with s a decade apart, filters them out of a random block.
        """
        largest = abs(self._full[self._eliminated :, self._eliminated :]).sum(axis=1).max()
        shifts = np.geomspace(smallest, largest, int(np.log10(max(largest / smallest, 1))) + 2)
        shifts *= 1.1  # the first must not be an eigenvalue itself
        filters = [(s, self._factors(-s)) for s in shifts]
        rng, block = np.random.default_rng(0), np.empty((self.size, 0))
        for width in sorted({min(n, self.size) for n in (4, 20, 90, _MOST_NEGATIVE + 2)}):
            block = np.hstack([block, rng.standard_normal((self.size, width - block.shape[1]))])
            for _ in range(4):
                for s, factors in filters:
                    block = block - 2 * s * self._solve(factors, block)[self._eliminated :]
                block = np.linalg.qr(block)[0]
                inverted, vectors = np.linalg.eig(block.T @ self.inverse(block))
                below = inverted.real < 0
                if below.all() and width <= _MOST_NEGATIVE:
                    break
            if below.sum() <= width - 2:
                break
        return 1 / inverted[below], block @ vectors[:, below]

    def _refined(self, values: Complexes, right: Complexes) -> Modes:
        """Inverse iteration from both sides, on each group of close eigenvalues together."""
        parts, waiting = [], np.ones(len(values), bool)
        while waiting.any():
            centre = values[waiting.argmax()]
            group = waiting & (np.abs(values - centre) <= _CLOSE * abs(centre))
            waiting &= ~group
            u = right[:, group]
            if abs(centre.imag) <= _CLOSE * abs(centre) / 2:
                spanning = np.linalg.svd(np.hstack([u.real, u.imag]), full_matrices=False)[0]
                u, centre = spanning[:, : group.sum()], centre.real
            factors, w = self._factors(centre * (1 + 1e-7)), u.conj()
            for _ in range(4):
                u = np.linalg.qr(self._solve(factors, u)[self._eliminated :])[0]
                w = np.linalg.qr(self._solve(factors, w, "T")[self._eliminated :])[0]
            parts.append((u, w))
        # Projecting on all together separates what close groups have left in each other.
        u, w = (np.hstack(part) for part in zip(*parts, strict=True))
        w, image = w @ np.linalg.pinv(u.T @ w), self.inverse(u)
        inverted, mix = np.linalg.eig(w.T @ image)
        right, left = u @ mix, w @ np.linalg.inv(mix).T
        residual = np.linalg.norm(image @ mix - right * inverted, axis=0)
        exact = residual <= 1e-5 * np.abs(inverted) * np.linalg.norm(right, axis=0)
        found = Modes(1 / inverted + 0j, right + 0j, left + 0j, bool(exact.all()))[exact]
        return found[_outwards(found.values)]


def _factorise(matrix: Any, order: str) -> Any:
    try:
        # The pattern is symmetric and the diagonal strong; pivoting on it halves the fill.
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), order, 0.01, relax=1, panel_size=1, options=options)
    except RuntimeError:
        raise NoSolutionError(
            "The Jacobian is singular: the network is at the point of voltage collapse."
        ) from None


def _outwards(values: Complexes) -> Ints:
    """By distance from zero; of a complex pair, the upper one first."""
    return np.lexsort((-values.imag, np.abs(values).astype(np.float32)))
