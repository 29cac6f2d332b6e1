"""The sign flips and shuffles of a permutation test: all that there are, or a seeded sample."""

import math
from collections.abc import Iterator
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints

_FLIP_SEED, _SHUFFLE_SEED = 0, 1


class Relabellings(NamedTuple):
    """An iterator ``rows`` over ``total`` relabellings, without the study's own labelling.

    ``is_complete`` says that they are all the possible ones, and not a random sample.
    """

    total: int
    is_complete: bool
    rows: Iterator[np.ndarray]


def sign_flips(n_subjects: int, most: int, is_two_sided: bool = True) -> Relabellings:
    """Up to ``most`` vectors with a sign for each subject.

    Flipping every sign leaves a two-sided test as it is, so its complete set keeps the first sign
    fixed.

    >>> [signs.tolist() for signs in sign_flips(3, 100).rows]
    [[1, 1, -1], [1, -1, 1], [1, -1, -1]]
    """
    fixed = [1] if is_two_sided else []
    n_free = n_subjects - len(fixed)
    n_others = 2**n_free - 1
    if n_others <= most:
        every = (np.array([*fixed, *signs]) for signs in product([1, -1], repeat=n_free))
        return Relabellings(n_others, True, islice(every, 1, None))
    rng = np.random.default_rng(_FLIP_SEED)
    drawn = (np.where(rng.random(n_subjects) < 0.5, 1, -1) for _ in range(most))
    return Relabellings(most, False, drawn)


def _arrangements(labels: Ints) -> Iterator[Ints]:
    """Each distinct order of the ``labels``, which are sorted."""
    n_least = int(np.count_nonzero(labels == labels[0]))
    if n_least == len(labels):
        yield labels
        return
    for rest in _arrangements(labels[n_least:]):
        for places in combinations(range(len(labels)), n_least):
            yield np.insert(rest, np.subtract(places, range(n_least)), labels[0])


def shuffles(regressors: Floats, most: int) -> Relabellings:
    """Up to ``most`` permutations of the rows of ``regressors`` (subjects × columns).

    In a complete set, orders that only swap equal rows count once.

    >>> [order.ravel().tolist() for order in shuffles(np.array([[0.0], [0], [1]]), 100).rows]
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0]]
    """
    _, firsts, labels, sizes = np.unique(regressors.round(9), True, True, True, axis=0)
    n_others = math.factorial(len(labels)) // math.prod(map(math.factorial, sizes)) - 1
    if n_others <= most:
        others = (order for order in _arrangements(np.sort(labels)) if (order != labels).any())
        return Relabellings(n_others, True, (regressors[firsts[order]] for order in others))
    rng = np.random.default_rng(_SHUFFLE_SEED)
    return Relabellings(most, False, (rng.permutation(regressors) for _ in range(most)))
