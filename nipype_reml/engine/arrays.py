"""Array types, and small helpers for splitting and grouping voxels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def round_up(count: int, multiple: int) -> int:
    """The smallest multiple of ``multiple`` that is at least ``count``.

    >>> round_up(9, 4), round_up(8, 4)
    (12, 8)
    """
    return (count + multiple - 1) // multiple * multiple


def chunks(indices: Ints, size: int) -> Iterator[Ints]:
    """Consecutive pieces of ``size`` indices. The last may be shorter."""
    for start in range(0, len(indices), size):
        yield indices[start : start + size]


def groups(*keys: NDArray[Any]) -> list[Ints]:
    """Positions at which all the keys are equal, in order of the first key, then the next.

    >>> [group.tolist() for group in groups(np.array([1, 0, 1, 1]), np.array([5, 5, 7, 5]))]
    [[1], [0, 3], [2]]
    """
    if not len(keys[0]):
        return []
    order = np.lexsort(keys[::-1])
    changes = np.zeros(len(order) - 1, bool)
    for key in keys:
        sorted_key = key[order]
        changes |= sorted_key[1:] != sorted_key[:-1]
    return np.split(order, np.flatnonzero(changes) + 1)


def column_dots(left: Floats, right: Floats) -> Floats:
    """The inner product of each column of ``left`` with the same column of ``right``."""
    return np.einsum("tv,tv->v", left, right)
