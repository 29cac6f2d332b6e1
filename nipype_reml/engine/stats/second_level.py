"""Regression on estimates whose covariance is known: fixed effects, and least squares.

The coefficients are linear in the estimates. These functions give the loadings of that map, so
that the covariance of correlated estimates can be carried through it: cov(Ly) = L·cov(y)·L′.
"""

import numpy as np

from nipype_reml.engine.arrays import Floats


def fixed_effects_loadings(design: Floats, covariances: Floats) -> Floats:
    """Weighted least squares, in which each estimate counts by the inverse of its covariance.

    ``design`` is n × p, of full rank. ``covariances`` is n × voxels × q × q, for estimates of q
    values each. With Wᵢ their inverses, β = (Σ xᵢxᵢ′ ⊗ Wᵢ)⁻¹ Σ (xᵢ ⊗ Wᵢ) yᵢ. The result is
    n × voxels × pq × q: what each estimate is multiplied by.
    """
    n, n_voxels, q, _ = covariances.shape
    size = design.shape[1] * q
    precisions = np.linalg.inv(covariances)
    information = np.einsum("ni,nj,nvab->viajb", design, design, precisions, optimize=True)
    weighted = np.einsum("ni,nvab->nviab", design, precisions).reshape(n, n_voxels, size, q)
    return np.linalg.inv(information.reshape(n_voxels, size, size)) @ weighted


def residual_moments(design: Floats, correlation: Floats) -> tuple[float, float]:
    """For least squares on estimates with the covariance σ²R: E(RSS)/σ², and the dof of RSS.

    With M the residual-forming matrix, they are tr(MR) and tr(MR)²/tr(MRMR) (Worsley and Friston
    1995, Analysis of fMRI time-series revisited, again). Both are n − p where R is the identity.
    """
    residual_forming = np.eye(len(design)) - design @ np.linalg.pinv(design)
    product = residual_forming @ correlation
    expected = float(np.trace(product))
    return expected, round(expected**2 / float(np.trace(product @ product)), 6)


def wald_f(effects: Floats, covariance: Floats) -> Floats:
    """e′V⁻¹e / q in each voxel, from voxels × q effects and their voxels × q × q covariance."""
    scale = np.sqrt(np.einsum("vii->vi", covariance))
    correlation = covariance / (scale[:, :, None] * scale[:, None, :])
    standardised = effects / scale
    inverse = np.linalg.pinv(correlation, 1e-10, hermitian=True)
    return np.einsum("vi,vij,vj->v", standardised, inverse, standardised) / effects.shape[1]


def independent_rows(rows: Floats) -> list[int]:
    """The rows that are not combinations of those before them.

    >>> independent_rows(np.array([[1, -1, 0], [2, -2, 0], [0, 1, -1], [1, 0, -1.0]]))
    [0, 2]
    """
    chosen: list[int] = []
    for index in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*chosen, index]]) > len(chosen):
            chosen.append(index)
    return chosen
