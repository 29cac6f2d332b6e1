"""Which contrasts a design can estimate, at every level.

A row of weights c is estimable if it is orthogonal to the null space of the design X. That is
judged for columns of unit length, so that their units do not matter.
"""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError

ESTIMABLE = 1e-5  # the share of a row's weight that may lie in the null space
_SINGULAR = 1e-8  # of the largest singular value


def zeros_to_ones(norms: Floats) -> Floats:
    return np.where(norms > 0, norms, 1)


def unit_rows(rows: Floats, column_norms: Floats) -> Floats:
    """Nonzero ``rows`` as weights on columns of unit length, each scaled to unit length."""
    scaled_rows = rows / column_norms
    return scaled_rows / np.linalg.norm(scaled_rows, axis=1, keepdims=True)


def estimable_rows(rows: Floats, column_norms: Floats, null_space: Floats) -> Bools:
    """Whether each of the nonzero ``rows`` (rows × columns) is estimable.

    Each row of ``null_space`` is a combination of the unit-length columns that vanishes.
    """
    overlaps = np.abs(unit_rows(rows, column_norms) @ null_space.T)
    return np.asarray(overlaps.max(axis=1, initial=0) <= ESTIMABLE)


class ColumnSpace:
    """An orthonormal basis of a small design above the first level, which may be singular.

    Attributes
    ----------
    basis : ndarray, shape (rows, rank)
        Z, whose columns span those of the design.
    to_beta : ndarray, shape (columns, rank)
        It takes the coefficients of Z to those of the design's columns.
    """

    def __init__(self, matrix: Floats) -> None:
        self._norms = zeros_to_ones(np.linalg.norm(matrix, axis=0))
        is_wide = matrix.shape[0] < matrix.shape[1]
        left, singular_values, right = np.linalg.svd(matrix / self._norms, full_matrices=is_wide)
        self.rank = int(np.count_nonzero(singular_values > _SINGULAR * singular_values[0]))
        self.basis = left[:, : self.rank]
        self.to_beta = right[: self.rank].T / singular_values[: self.rank] / self._norms[:, None]
        self._null_space = right[self.rank :]

    def in_basis(self, rows: Floats) -> Floats:
        """A contrast's rows as weights on the basis. Raises `InputError` unless it is estimable.

        >>> ColumnSpace(np.ones((4, 2))).in_basis(np.array([[1.0, -1]]))
        Traceback (most recent call last):
        nipype_reml.errors.InputError: the contrast cannot be estimated: its columns are zero or \
collinear
        """
        if not rows.any(axis=1).all():
            raise InputError("a row of the contrast is all zero")
        if not estimable_rows(rows, self._norms, self._null_space).all():
            raise InputError("the contrast cannot be estimated: its columns are zero or collinear")
        return rows @ self.to_beta
