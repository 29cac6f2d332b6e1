"""Generalised least squares under nested random intercepts, in many voxels at once.

The estimates are multiplied by a root of V⁻¹, after which they are independent and alike. That root
is W^½, and then one step for each level. If u is a group's intercept as whitened so far, the step
shrinks whatever lies along u by 1/√(1 + σ²·u′u).

A change is judged *within subjects* by removing all that lies along each subject's u. That is the
same as a fixed intercept for each subject, so it does not matter at which level the subjects are
who drop out (Mundlak 1978).

Subscripts: v voxels, a the design's columns, and n the estimates.
"""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.weighted import fits_exactly, orthonormal

_NEGLIGIBLE = 1e-8  # of the length of a whitened column


class Covariance(NamedTuple):
    """The covariance V of the estimates in each voxel.

    ``weights`` (voxels × estimates) are the inverse variances without any random intercept, and
    are zero where an estimate is absent. ``of_levels`` (levels × voxels) has the variance of each
    of the design's levels, and is None if the method has no random intercepts.
    """

    weights: Floats
    of_levels: Floats | None = None


def whitened(
    design: GroupDesign, covariance: Covariance, columns: Floats, within_subjects: bool = False
) -> Floats:
    """A root of V⁻¹ times ``columns``, which are (v, a, n), or (a, n) for all the voxels."""
    roots = np.sqrt(covariance.weights)
    result = roots[:, None] * columns
    if covariance.of_levels is None:
        return result
    intercept = roots if design.noise_scales is None else roots * design.noise_scales
    for grouping, variance in zip(design.levels.values(), covariance.of_levels, strict=True):
        lengths = grouping.last_sums(intercept**2)
        kept = 1 / np.sqrt(1 + variance[:, None] * lengths)
        if within_subjects:
            kept[:] = 0
        removed = (1 - kept) / np.where(lengths > 0, lengths, np.inf)
        for column in result.swapaxes(0, 1):
            along = grouping.last_sums(intercept * column)
            column -= intercept * grouping.to_estimates(removed * along)
        if within_subjects:
            break  # nothing of an outer intercept is left
        intercept = intercept * grouping.to_estimates(kept)
    return result


def marginal_variances(design: GroupDesign, covariance: Covariance) -> Floats:
    """The diagonal of V, voxels × estimates. It is infinite where an estimate is absent."""
    with np.errstate(divide="ignore"):
        variances = 1 / covariance.weights
    if covariance.of_levels is None:
        return variances
    scales = 1 if design.noise_scales is None else design.noise_scales**2
    return variances + covariance.of_levels.sum(axis=0)[:, None] * scales


class WhitenedFit:
    """The fit of the effects (v, n) under a covariance, after whitening.

    With ``within_subjects``, only what varies within subjects is fitted.

    Attributes
    ----------
    basis : ndarray, shape (v, a, n)
        Orthonormal columns that span the whitened design.
    projections : ndarray, shape (v, a)
        Their coefficients.
    residuals : ndarray, shape (v, n)
        Whitened, and zero where they are only rounding.
    is_determined : ndarray of bool
        False where absent estimates leave some change within subjects unknown.
    """

    def __init__(
        self,
        design: GroupDesign,
        effects: Floats,
        covariance: Covariance,
        within_subjects: bool = False,
    ) -> None:
        self._directions = design.within_directions if within_subjects else np.eye(design.rank)
        columns: Floats = (design.basis @ self._directions).T
        columns = whitened(design, covariance, columns, within_subjects)
        negligible = within_subjects * _NEGLIGIBLE * np.sqrt(covariance.weights.mean(axis=1))
        self.basis = orthonormal(columns, negligible)
        self._triangle = np.tril(columns @ self.basis.mT)
        self.is_determined = np.einsum("vaa->va", self._triangle).all(axis=1)
        self._triangle[~self.is_determined] = np.eye(columns.shape[1])

        data = whitened(design, covariance, effects[:, None], within_subjects)[:, 0]
        self.projections = np.einsum("van,vn->va", self.basis, data)
        self.residuals = data - np.einsum("va,van->vn", self.projections, self.basis)
        self.residuals[fits_exactly(effects, covariance.weights, self.residuals)] = 0

    def on_projections(self, rows: Floats) -> Floats:
        """A contrast's ``rows`` on the design's basis, as weights (v, rows, a) on `projections`."""
        rows = rows @ self._directions
        weights = np.empty((len(self.basis), *rows.shape))
        for index in range(rows.shape[1]):  # forward substitution, in all voxels at once
            known = np.einsum("vb,vsb->vs", self._triangle[:, index, :index], weights[..., :index])
            weights[..., index] = (rows[:, index] - known) / self._triangle[:, index, index, None]
        return weights

    def effects(self, rows: Floats) -> Floats:
        """A contrast's estimate, rows × voxels."""
        return np.einsum("vsa,va->sv", self.on_projections(rows), self.projections)
