"""How the cost of an optimum curves as fixed controls move, from one factorisation."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rpd.core.arrays import Floats, Ints
from rpd.core.clock import Clock
from rpd.reactive.nlp.ipopt import Ipopt
from rpd.reactive.nlp.whole import Iterate

_STIFFEST = 1e9
_BARRIER = 1e-4
"""The barrier parameter by which a model sees nearby limits. More keeps it away from them."""
_COLUMNS_AT_ONCE = 32


def stiffness(
    value: Floats, force: Floats, low: Floats, high: Floats, give: float = 1e-14
) -> Floats:
    """The weight of a quadratic penalty for a limit: its multiplier over its headroom or `give`."""
    headroom = np.maximum(np.minimum(value - low, high - value), give)
    return np.clip(
        (np.abs(force) + _BARRIER / headroom.clip(1e-3)) / headroom, 1 / _STIFFEST, _STIFFEST
    )


def curvature(
    ipopt: Ipopt, at: Iterate, bounds: tuple[Floats, Floats], controls: Ints, clock: Clock
) -> Floats:
    """The Hessian of the optimal cost in these controls, while the same limits bind.

    It is the Schur complement of the interior-point system.
    """
    (low, high), (x, x_forces, forces) = ipopt.bounds(*bounds), ipopt.packed(at)
    (_, rows, jacobian), hessian = ipopt.first_derivatives(x), ipopt.hessian(x, forces)
    free = low < high
    free[controls] = False
    springs = sparse.diags_array(stiffness(x, x_forces, low, high)[free])
    give = np.less(*ipopt.ends) / stiffness(rows, forces, *ipopt.ends)
    blocks = [
        [hessian[free][:, free] + springs, jacobian[:, free].T],
        [jacobian[:, free], sparse.diags_array(-give)],
    ]
    coupling = sparse.vstack([hessian[free][:, controls], jacobian[:, controls]], format="csc")
    matrix = hessian[controls][:, controls].toarray()
    try:
        factor = splu(sparse.block_array(blocks, format="csc"))
    except RuntimeError:  # singular: the slope alone still ranks the moves
        return np.eye(len(controls)) * 1e-6
    for first in range(0, len(controls), _COLUMNS_AT_ONCE):
        clock.check()
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        matrix[:, columns] -= coupling.T @ factor.solve(coupling[:, columns].toarray())
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(values, 1e-9)) @ vectors.T
