"""Weighted least squares in many voxels at once. Arrays are voxels × estimates."""

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign


def row_dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("vn,vn->v", left, right)


class WeightedFit:
    """The fit of y under the weights W. An estimate that is absent has the weight zero.

    With Z the design's basis, P = W − WZ(Z′WZ)⁻¹Z′W.

    Attributes
    ----------
    unscaled : ndarray, shape (voxels, rank, rank)
        (Z′WZ)⁻¹.
    coefficients : ndarray, shape (voxels, rank)
    residuals, projected : ndarray, shape (voxels, estimates)
        y less its fit; and Py, which is W times that.
    """

    def __init__(self, design: GroupDesign, effects: Floats, weights: Floats) -> None:
        self._design = design
        self.weights = weights
        gram = design.gram(weights)
        self.unscaled = 1 / gram if design.rank == 1 else np.linalg.inv(gram)
        moments = (weights * effects) @ design.basis
        self.coefficients = np.einsum("vij,vj->vi", self.unscaled, moments)
        self.residuals = effects - self.coefficients @ design.basis.T
        self.projected = weights * self.residuals

    def sum_of_squares(self) -> Floats:
        """y′Py."""
        return row_dots(self.projected, self.residuals)

    def trace(self) -> Floats:
        """tr P."""
        fitted_part = np.einsum("vij,vij->v", self.unscaled, self._design.gram(self.weights**2))
        total = self.weights.sum(axis=1)
        return np.maximum(total - fitted_part, 1e-15 * total)

    def reml_criterion(self) -> Floats:
        """−2 times the restricted log-likelihood, but for a constant."""
        log_weights = np.log(np.where(self.weights > 0, self.weights, 1)).sum(axis=1)
        return self.sum_of_squares() - log_weights - np.linalg.slogdet(self.unscaled)[1]
