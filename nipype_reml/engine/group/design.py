"""The design of a group model, and the voxels in which it can be fitted."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats, Ints, groups
from nipype_reml.engine.glm.estimability import ColumnSpace
from nipype_reml.engine.group.methods import MIN_COVERAGE
from nipype_reml.engine.stats.second_level import independent_rows
from nipype_reml.errors import InputError, counted

_SINGULAR = 1e-8
_VALUES_AT_ONCE = 1 << 18
_CACHED_VALUES = 1 << 15


def joint_rows(rows: Floats) -> list[int]:
    """The indices of a contrast's rows that are independent of earlier rows, at any scale."""
    return independent_rows(rows / np.linalg.norm(rows, axis=1, keepdims=True))


class GroupDesign:
    """A group design, with a row for each first-level estimate.

    It is fitted in an orthonormal ``basis`` Z, estimates × rank. The methods' argument ``covered``
    is voxels × estimates, and true where an estimate has a value.

    Parameters
    ----------
    matrix : ndarray, shape (estimates, columns)
        It may be singular.
    subjects : sequence, optional
        The subject of each estimate. By default every estimate is from a different subject.
    min_coverage : float
        The share of the subjects that must cover a voxel.
    """

    def __init__(
        self,
        matrix: Floats,
        subjects: Sequence[str] | None = None,
        min_coverage: float = MIN_COVERAGE,
    ) -> None:
        if not 0 <= min_coverage <= 1:
            raise InputError(f"the least coverage is a share from 0 to 1, not {min_coverage}")
        if not matrix.any():
            raise InputError("the design has no column that differs from zero")
        self.matrix = matrix
        self._columns = ColumnSpace(matrix)
        limits.require_within(self._columns.rank, limits.GROUP_COLUMNS, "columns in a group design")
        self._set_basis(self._columns.basis)
        self.to_beta = self._columns.to_beta

        owners = range(len(matrix)) if subjects is None else subjects
        numbers = {owner: number for number, owner in enumerate(dict.fromkeys(owners))}
        self.subjects: Ints = np.array([numbers[owner] for owner in owners])
        self.n_subjects = int(self.subjects.max()) + 1
        self.has_repeats = self.n_subjects < len(matrix)
        if len(matrix) <= self.rank or self.n_subjects < 2:
            raise InputError(
                f"{counted(self.n_subjects, 'subject')} cannot test a design of "
                f"{counted(self.rank, 'column')}"
            )
        self.least_subjects = max(math.ceil(min_coverage * self.n_subjects - 1e-9), 2)
        # These sizes depend on the design alone, so that threads and memory change no rounding.
        self.block_size = _VALUES_AT_ONCE // max(len(matrix), self.rank**2) + 1
        self.cached_voxels = _CACHED_VALUES // len(matrix) + 1

    def _set_basis(self, basis: Floats) -> None:
        self.basis = basis
        self.rank = basis.shape[1]
        self._products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), self.rank**2)

    def with_basis(self, basis: Floats) -> "GroupDesign":
        """A copy with another orthonormal ``basis``, which may have no columns.

        The copy can be fitted, but its ``matrix``, ``to_beta`` and `in_basis` are not valid.
        """
        other = copy.copy(self)
        other._set_basis(basis)
        return other

    @property
    def holds_constant(self) -> bool:
        """Whether the columns can fit a constant."""
        fitted = self.basis @ self.basis.sum(axis=0)
        return bool(np.abs(fitted - 1).max() < _SINGULAR)

    @property
    def is_mean(self) -> bool:
        """Whether the model is a constant and nothing else."""
        return self.rank == 1 and self.holds_constant

    def in_basis(self, rows: Floats) -> Floats:
        """A contrast's rows, as weights on the coefficients of the basis."""
        return self._columns.in_basis(rows)

    def gram(self, weights: Floats) -> Floats:
        """Z′WZ for the basis Z (rank × rank × voxels), from weights that are voxels × estimates."""
        return (weights @ self._products).T.reshape(self.rank, self.rank, len(weights))

    @cached_property
    def _rows_of_subjects(self) -> Ints:
        """Each subject's row numbers, subjects × most estimates, padded with the number of rows."""
        by_subject = groups(self.subjects)
        table = np.full((self.n_subjects, max(map(len, by_subject))), len(self.subjects))
        for slots, rows in zip(table, by_subject, strict=True):
            slots[: len(rows)] = rows
        return table

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Turn the last axis, of estimates, into subjects × their estimates. Zeros fill the gaps.

        >>> design = GroupDesign(np.ones((3, 1)), ["a", "b", "a"])
        >>> design.by_subject(np.array([5, 6, 7])).tolist()
        [[5, 7], [6, 0]]
        """
        if not self.has_repeats:
            return values[..., None]
        padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
        return padded[..., self._rows_of_subjects]

    def _counts_by_subject(self, covered: Bools) -> Ints:
        return self.by_subject(covered).sum(axis=-1)

    def count_subjects(self, covered: Bools) -> Ints:
        """How many subjects have an estimate in each voxel."""
        has_estimate = self._counts_by_subject(covered) > 0 if self.has_repeats else covered
        return has_estimate.sum(axis=1)

    def equal_weights(self, covered: Bools) -> Floats:
        """Weights (voxels × estimates) that add up to 1 over each subject's estimates."""
        if not self.has_repeats:
            return covered.astype(float)
        return covered / self._counts_by_subject(covered).clip(min=1)[:, self.subjects]

    def is_testable(self, covered: Bools) -> Bools:
        """Whether enough subjects cover a voxel, and they determine all the coefficients."""
        counts = covered.sum(axis=1)
        testable = (self.count_subjects(covered) >= self.least_subjects) & (counts > self.rank)
        partial = np.flatnonzero(testable & (counts < len(self.matrix)))
        eigenvalues = np.linalg.eigvalsh(self.gram(covered[partial].astype(float)).T)
        testable[partial] = eigenvalues[:, 0] > _SINGULAR
        return testable
