"""Estimates that belong together: those of one subject, or of one family or site."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, groups


class Grouping:
    """A division of the estimates into groups, which are numbered as they first appear.

    ``of`` has each estimate's group, ``labels`` each group's label, and ``sizes`` its number of
    estimates.

    >>> subjects = Grouping(["a", "b", "a"])
    >>> subjects.sums(np.array([5.0, 6, 7])).tolist(), subjects.padded(np.array([5, 6, 7])).tolist()
    ([12.0, 6.0], [[5, 7], [6, 0]])
    """

    def __init__(self, labels: Iterable[Hashable]) -> None:
        numbers: dict[Hashable, int] = {}
        self.of: Ints = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        self.labels = list(numbers)
        self.sizes = np.bincount(self.of)
        self.count = len(numbers)
        self.has_repeats = self.count < len(self.of)

    @cached_property
    def _membership(self) -> Any:
        from scipy.sparse import csr_array

        estimates = np.arange(len(self.of))
        return csr_array((np.ones(len(estimates)), (self.of, estimates)))

    def sums(self, values: np.ndarray) -> Floats:
        """Each group's sum of ``values``, whose first axis is that of the estimates."""
        if not self.has_repeats:
            return values
        totals = self._membership @ values.reshape(len(values), -1)
        return np.asarray(totals).reshape(self.count, *values.shape[1:])

    def last_sums(self, values: np.ndarray) -> Floats:
        """As `sums`, where the estimates are on the last axis."""
        return np.moveaxis(self.sums(np.moveaxis(values, -1, 0)), 0, -1)

    def to_estimates(self, values: Floats) -> Floats:
        """Give each estimate its group's value. The groups are on the last axis."""
        return values.take(self.of, axis=-1) if self.has_repeats else values

    def centred(self, columns: Floats) -> Floats:
        """Columns (estimates × columns), less each group's mean."""
        means = self.sums(columns) / self.sizes[:, None]
        return columns - means[self.of]

    @cached_property
    def _slots(self) -> Ints:
        """Each group's estimates, padded with the number of estimates: groups × largest size."""
        table = np.full((self.count, self.sizes.max()), len(self.of))
        for slots, members in zip(table, groups(self.of), strict=True):
            slots[: len(members)] = members
        return table

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Turn the last axis, of estimates, into groups × their estimates. Zeros fill the gaps."""
        if not self.has_repeats:
            return values[..., None]
        with_zero = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return with_zero.take(self._slots, axis=-1)

    def unpadded(self, values: Floats) -> Floats:
        """The inverse of `padded`."""
        places = np.argsort(self._slots, axis=None)[: len(self.of)]
        return values.reshape(*values.shape[:-2], -1).take(places, axis=-1)
