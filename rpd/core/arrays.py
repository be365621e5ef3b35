"""Names for the array types that annotations use, and the copying of long tables."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]

_ROWS_AT_ONCE = 1024


def copy_columns(sources: Sequence[NDArray[Any]], targets: Sequence[NDArray[Any]]) -> None:
    """A part of each at a time. Whole columns of a long, wide matrix would miss the cache."""
    for first in range(0, len(sources[0]) if len(sources) else 0, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        for source, target in zip(sources, targets, strict=True):
            target[rows] = source[rows]


def side_by_side(columns: Sequence[Floats]) -> Floats:
    """As `np.column_stack`, and several times quicker for a year of many columns."""
    matrix = np.empty((len(columns[0]), len(columns)))
    copy_columns(columns, list(matrix.T))
    return matrix
