"""Weighted least squares in many voxels at once.

Data are voxels × estimates, and an estimate that is absent has the weight zero. The small matrices
have the voxels on their last axis, where NumPy is fast.
"""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.group.design import GroupDesign

_SMALL_RANK = 8
_ZERO_EIGENVALUE = 1e-9
_ROUNDING = 1e-13  # residuals that are this small a share of the effects are no spread


def row_dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("vn,vn->v", left, right)


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each voxel's matrix times its vector: (i, j, voxels) and (j, voxels) give (i, voxels)."""
    return np.einsum("ijv,jv->iv", matrices, vectors)


def inverses(matrices: Floats) -> Floats:
    """The inverses of positive definite matrices, rank × rank × voxels.

    Small ones are swept in all voxels at once, because LAPACK's call costs more than its work.

    >>> inverses(np.array([[2.0, 1], [1, 1]])[..., None])[..., 0].tolist()
    [[1.0, -1.0], [-1.0, 2.0]]
    """
    if len(matrices) > _SMALL_RANK:
        return np.linalg.inv(matrices.T).T
    swept = matrices.copy()
    for pivot in range(len(swept)):
        scale = 1 / swept[pivot, pivot]
        row = swept[pivot] * scale
        swept -= swept[:, pivot, None] * row
        swept[pivot] = swept[:, pivot] = row
        swept[pivot, pivot] = -scale
    return -swept


def eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and vectors of symmetric matrices. The usual 1 × 1 case avoids LAPACK's cost."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones(matrices.shape)
    return np.linalg.eigh(matrices)


def inverse_root(matrices: Floats) -> Floats:
    """A^(−1/2) for symmetric matrices (..., k, k) with eigenvalues near 1. Zero ones stay zero."""
    values, vectors = eigen(matrices)
    scales = 1 / np.sqrt(np.where(values > _ZERO_EIGENVALUE, values, np.inf))
    return np.einsum("...km,...lm->...kl", vectors * scales[..., None, :], vectors)


def orthonormal(vectors: Floats, negligible: float | Floats = 0) -> Floats:
    """Gram-Schmidt orthonormalisation of many small sets of vectors, where LAPACK's QR is slow.

    ``vectors`` has the shape (..., vectors, length). A vector becomes zero if no more than a
    ``negligible`` length is left of it.

    >>> orthonormal(np.array([[0, 2.0], [3, 1]])).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    result = np.array(vectors, order="C")
    for index in range(result.shape[-2]):
        vector, earlier = result[..., index, :], result[..., :index, :]
        if index:
            overlaps = np.einsum("...jn,...n->...j", earlier, vector)
            vector -= np.einsum("...j,...jn->...n", overlaps, earlier)
        length = np.sqrt(np.einsum("...n,...n->...", vector, vector))
        vector /= np.where(length > negligible, length, np.inf)[..., None]
    return result


def fits_exactly(effects: Floats, weights: Floats, whitened_residuals: Floats) -> Bools:
    """Whether the residuals of each voxel are only the rounding of its ``effects``."""
    unexplained = row_dots(whitened_residuals, whitened_residuals)
    return unexplained <= _ROUNDING**2 * row_dots(weights * effects, effects)


class WeightedFit:
    """The fit of y on the design's basis Z, under the weights W.

    Attributes
    ----------
    unscaled : ndarray, shape (rank, rank, voxels)
        (Z′WZ)⁻¹.
    coefficients : ndarray, shape (rank, voxels)
    residuals : ndarray, shape (voxels, estimates)
    """

    def __init__(self, design: GroupDesign, effects: Floats, weights: Floats) -> None:
        self.weights = weights
        self.unscaled = inverses(design.gram(weights))
        self.coefficients = times(self.unscaled, design.basis.T @ (weights * effects).T)
        fitted = self.coefficients.T @ design.basis.T
        self.residuals = np.subtract(effects, fitted, out=fitted)

    def sum_of_squares(self) -> Floats:
        """y′Py, where P = W − WZ(Z′WZ)⁻¹Z′W."""
        return row_dots(self.weights * self.residuals, self.residuals)

    def reml_criterion(self) -> Floats:
        """−2 times the restricted log-likelihood, but for a constant."""
        log_weights = np.log(np.where(self.weights > 0, self.weights, 1)).sum(axis=1)
        return self.sum_of_squares() - log_weights - np.linalg.slogdet(self.unscaled.T)[1]
