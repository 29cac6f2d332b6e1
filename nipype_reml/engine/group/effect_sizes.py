"""Standardised effects, for a paper's tables and for meta-analyses.

They are the textbook ones, by least squares with equal weights, whatever method made the test. With
H and E the contrast's and the residuals' sums of squares, and ν the residual degrees of freedom:

=====================  ==========================================================================
hedges_g               J(ν)·effect/√(E/ν), with Hedges' (1981) factor J that removes its bias
partial_r              √(H/(H + E)), with the sign of the effect
partial_eta_squared    H/(H + E). For several outcomes, Pillai's trace over its largest value
=====================  ==========================================================================

A change is judged within subjects, and its partial r is the repeated-measures correlation of
Bakdash and Marusich (2017).
"""

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign, joint_rows
from nipype_reml.engine.group.estimates import sample_of
from nipype_reml.engine.group.weighted import orthonormal
from nipype_reml.engine.group.whitening import Covariance, WhitenedFit

HEDGES_G, PARTIAL_R, PARTIAL_ETA_SQUARED = "hedges_g", "partial_r", "partial_eta_squared"


def _is_indicator(column: Floats) -> bool:
    """Whether a column is an intercept, or marks a group. It may have been centred."""
    values = np.unique(column.round(9))
    return bool(np.isclose(np.ptp(values) or values[0], 1)) and len(values) <= 2


def effect_size_for(design: GroupDesign, weights: Floats, test: str) -> str:
    """The standardised effect that suits a contrast with ``weights`` on the design's columns."""
    if test == "F":
        return PARTIAL_ETA_SQUARED
    columns = design.matrix.T[weights[0] != 0]
    is_change = design.is_change(design.in_basis(weights))
    return HEDGES_G if all(map(_is_indicator, columns)) and not is_change else PARTIAL_R


def effect_sizes(
    kind: str, design: GroupDesign, rows: Floats, effects: Floats, variances: Floats | None
) -> Floats:
    """One standardised effect for each voxel, of a contrast with ``rows`` on the design's basis.

    ``effects`` are estimates × voxels, and ``variances`` only say which of them are absent.
    """
    from scipy.special import gammaln

    sample = sample_of(design, effects, variances)
    assert sample.is_tested.all()
    rows = rows[joint_rows(rows)]
    no_intercepts = np.zeros((len(design.levels), len(sample.effects)))
    covariance = Covariance(1.0 * sample.covered, no_intercepts)
    unweighted = design.with_noise(np.ones(design.n_subjects))
    fit = WhitenedFit(unweighted, sample.effects, covariance, design.is_change(rows))

    along = np.einsum("vsa,va->vs", orthonormal(fit.on_projections(rows)), fit.projections)
    along = along.reshape(-1, design.n_outcomes, len(rows))
    residuals = fit.residuals.reshape(len(along), design.n_outcomes, -1)
    explained = along @ along.mT
    unexplained = residuals @ residuals.mT
    if kind == HEDGES_G:
        dof = sample.covered.sum(axis=1) - design.rank
        unbiased = np.exp(gammaln(dof / 2) - gammaln((dof - 1) / 2)) / np.sqrt(dof / 2)
        deviation = np.sqrt(unexplained[:, 0, 0] / dof)
        is_known = (deviation > 1e-12 * np.abs(along[:, 0, 0])) & (dof > 1)
        return unbiased * fit.effects(rows)[0] / np.where(is_known, deviation, np.nan)
    inverse_total = np.linalg.pinv(explained + unexplained, hermitian=True)
    share = np.einsum("vij,vji->v", explained, inverse_total) / min(along.shape[1:])
    return share if kind == PARTIAL_ETA_SQUARED else np.sign(along[:, 0, 0]) * np.sqrt(share)
