"""The order in which a median-of-three quicksort leaves the items that tie for the largest key.

AFNI draws the top of an FDR curve, where p has hit its floor and every q is equal, through the
tied voxels in the order that its sort happens to leave them. Equal curves need the same order.

The sort puts keys in rising order. A stretch of up to 10 items is left to a stable sort. A longer
one is partitioned:

1. Compare its first item with its middle one (the earlier, if there are two), the first with the
   last, and the middle with the last. Swap each pair whose keys are in falling order.
2. Take out the middle item as the pivot, and put the last item in its place.
3. Scan up from the second item to a key that is at least the pivot's, and down from the last but
   one to a key that is at most the pivot's. Swap these two and go on, until the scans meet or
   cross.
4. Move the item at which the upward scan stopped to the end, and put the pivot in its place.

The items before the pivot and those after it are then sorted in the same way. Here the scans are
done on whole arrays, and stretches without the largest key are skipped.
"""

from functools import lru_cache

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints

_SHORT = 10  # stretches up to this length are left to a stable sort


def _partition(keys: Floats, items: Ints) -> tuple[Ints, Ints, Ints]:
    """The items before the pivot, the pivot alone, and those after it. Items index ``keys``."""
    items = items.copy()
    middle = (len(items) - 1) // 2
    for low, high in ((0, middle), (0, -1), (middle, -1)):
        if keys[items[low]] > keys[items[high]]:
            items[low], items[high] = items[high], items[low]
    pivot = items[middle]
    items[middle] = items[-1]

    # The k-th stop of one scan is swapped with the k-th of the other, until they cross.
    item_keys = keys[items]
    upward_stops = np.flatnonzero(item_keys[1:] >= keys[pivot]) + 1
    downward_stops = np.flatnonzero(item_keys[:-1] <= keys[pivot])[::-1]
    n_pairs = min(len(upward_stops), len(downward_stops))
    n_swaps = int(np.count_nonzero(upward_stops[:n_pairs] < downward_stops[:n_pairs]))
    left = upward_stops[:n_swaps]
    right = downward_stops[:n_swaps]
    items[left], items[right] = items[right], items[left]

    place = upward_stops[n_swaps]
    if n_swaps:
        place = min(place, right[-1])  # the last swap put a large key there
    items[-1] = items[place]
    items[place] = pivot
    return items[:place], items[place : place + 1], items[place + 1 :]


@lru_cache(maxsize=128)
def _order_of_equal_keys(count: int) -> Ints:
    """The permutation that the sort applies to ``count`` equal keys."""
    if count <= _SHORT:
        return np.arange(count)
    parts = _partition(np.zeros(count), np.arange(count))
    return np.concatenate([part[_order_of_equal_keys(len(part))] for part in parts])


def top_ties(keys: Floats) -> Ints:
    """The positions of the largest key, in the order that the sort gives them."""
    largest = keys.max()
    ordered_ties = []
    stretches: list[Ints] = [np.arange(len(keys))]  # a stack, with the leftmost on top
    while stretches:
        items = stretches.pop()
        tied = keys[items] == largest
        if tied.all():
            ordered_ties.append(items[_order_of_equal_keys(len(items))])
        elif len(items) <= _SHORT or not tied.any():
            ordered_ties.append(items[tied])
        else:
            stretches.extend(reversed(_partition(keys, items)))
    return np.concatenate(ordered_ties)
