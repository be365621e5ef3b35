"""The sparsity analysis that all candidates share: done once, whatever their values."""

from typing import NamedTuple

import numpy as np

from rpd.core.arrays import Complexes, Ints
from rpd.core.graphs import minimum_degree
from rpd.flow.devices import RemoteGroups


class Pattern(NamedTuple):
    """Index arrays for a row-by-row block LU. Rows and columns are in elimination order.

    While row i is eliminated it is held in a short work row; a "slot" is a place in that row:
    the columns left of the diagonal, the diagonal, then the columns right of it.
    """

    node: Ints
    """The node in each row."""
    y_start: Ints
    y_column: Ints
    y_slot: Ints
    y_diagonal: Ints
    branch_entry: Ints
    """The entries of Y that each branch adds to: ff, ft, tf, tt."""
    l_start: Ints
    l_column: Ints
    u_start: Ints
    u_column: Ints
    update_slot: Ints
    """The slot of every block update, in the order in which they are made."""
    group: Ints
    """For each row, one more than the number of the remote group that regulates it, or zero."""
    plant_row: Ints
    held_row: Ints
    """For each plant of those groups: its row, and that of the node that it regulates."""
    r_start: Ints
    r_slot: Ints
    r_group: Ints
    r_plant: Ints
    """Row by row, the blocks in a regulated node's column: slot, `group`, and one more than the
    number of the row's plant if it is of that group."""
    widest: int


def analyse(size: int, ends: Ints, remote: RemoteGroups | None = None) -> Pattern:
    """A regulated node comes after its plants and the ways to them, which give it its pivot."""
    remote = remote or RemoteGroups()
    earlier = dict(zip(remote.held.tolist(), remote.between, strict=True))
    ties = np.array([(held, k) for held in earlier for k in earlier[held]], np.int64)
    node, reach = minimum_degree(size, np.vstack([ends, ties.reshape(-1, 2)]), earlier)
    row = np.argsort(node)
    rank = row.tolist()
    upper = [sorted(rank[other] for other in others) for others in reach]
    lower: list[list[int]] = [[] for _ in range(size)]
    for i, columns in enumerate(upper):
        for j in columns:
            lower[j].append(i)

    f, t = row[ends].T
    diagonal = np.arange(size) * (size + 1)
    stamped = np.column_stack([f * size + f, f * size + t, t * size + f, t * size + t])
    plant_row, held_row = row[remote.plants], row[remote.held[remote.group]]
    entries = np.unique(np.concatenate([diagonal, stamped.ravel(), plant_row * size + held_row]))
    y_start = np.searchsorted(entries, np.arange(size + 1) * size)
    y_column = entries % size

    y_slot: list[int] = []
    update_slot: list[int] = []
    for i in range(size):
        slot = {j: place for place, j in enumerate([*lower[i], i, *upper[i]])}
        y_slot += [slot[j] for j in y_column[y_start[i] : y_start[i + 1]].tolist()]
        update_slot += [slot[j] for k in lower[i] for j in upper[k]]

    group, plant = np.zeros(size, np.int64), np.zeros(len(entries), np.int64)
    group[held_row] = remote.group + 1
    plant[np.searchsorted(entries, plant_row * size + held_row)] = np.arange(len(plant_row)) + 1
    regulated = np.flatnonzero(group[y_column])

    arrays = (
        *(node, y_start, y_column, y_slot),
        *(np.searchsorted(entries, diagonal), np.searchsorted(entries, stamped)),
        *(*_compress(lower), *_compress(upper), update_slot),
        *(group, plant_row, held_row, np.searchsorted(regulated, y_start)),
        *(np.array(y_slot)[regulated], group[y_column[regulated]], plant[regulated]),
    )
    widest = max(len(left) + 1 + len(right) for left, right in zip(lower, upper, strict=True))
    # Unsigned, so that numba does not test each index for wrapping round.
    return Pattern._make([*(np.array(array, dtype=np.uint32) for array in arrays), widest])


def admittances(pattern: Pattern, stamps: Complexes) -> Complexes:
    """The entries of Y that these branches add up to."""
    y = np.zeros(len(pattern.y_column), complex)
    np.add.at(y, pattern.branch_entry, stamps)
    return y


def _compress(rows: list[list[int]]) -> tuple[Ints, list[int]]:
    return np.cumsum([0, *map(len, rows)]), [column for row in rows for column in row]
