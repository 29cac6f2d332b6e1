"""The order in which a median-of-three quicksort leaves the items that tie for the largest key.

AFNI draws the top of an FDR curve, where p has hit its floor and every q is equal, through the
tied voxels in the order that its sort happens to leave them. Equal curves need the same order.
"""

from functools import lru_cache

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints

_SHORT = 10  # stretches up to this length are left to a stable sort


def _partition(keys: Floats, items: Ints) -> tuple[Ints, Ints]:
    """The items before and after the pivot's place, which ends the first part."""
    items, middle = items.copy(), (len(items) - 1) // 2
    for low, high in ((0, middle), (0, -1), (middle, -1)):
        if keys[items[low]] > keys[items[high]]:
            items[low], items[high] = items[high], items[low]
    pivot, items[middle] = items[middle], items[-1]
    values = keys[items]
    rising = np.flatnonzero(values[1:] >= keys[pivot]) + 1
    falling = np.flatnonzero(values[:-1] <= keys[pivot])[::-1]
    pairs = min(len(rising), len(falling))
    swaps = int(np.count_nonzero(rising[:pairs] < falling[:pairs]))
    items[rising[:swaps]], items[falling[:swaps]] = items[falling[:swaps]], items[rising[:swaps]]
    place = min(rising[swaps], falling[swaps - 1]) if swaps else rising[0]
    items[-1], items[place] = items[place], pivot
    return items[: place + 1], items[place + 1 :]


@lru_cache(maxsize=128)
def _all_tied(count: int) -> Ints:
    if count <= _SHORT:
        return np.arange(count)
    lower, upper = _partition(np.zeros(count), np.arange(count))
    return np.concatenate(
        [lower[_all_tied(len(lower) - 1)], lower[-1:], upper[_all_tied(len(upper))]]
    )


def top_ties(keys: Floats) -> Ints:
    """The positions of the largest key, in the order that the sort gives them."""
    pending: list[Ints] = [np.arange(len(keys))]
    top, found = keys.max(), []
    while pending:
        items = pending.pop()
        tied = keys[items] == top
        if tied.all():
            found.append(items[_all_tied(len(items))])
        elif len(items) <= _SHORT or not tied.any():
            found.append(items[tied])
        else:
            lower, upper = _partition(keys, items)
            pending += [upper, lower[-1:], lower[:-1]]
    return np.concatenate(found)
