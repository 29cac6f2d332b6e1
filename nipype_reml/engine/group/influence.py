"""How much each estimate counts in a group fit."""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.group.design import GroupDesign


class Influence(NamedTuple):
    """How much each estimate counts: sums over the tested voxels, with an entry for each estimate.

    ``voxels`` counts the voxels that it covers. ``weight`` sums its weight over the voxel's mean
    weight. ``misfit`` and ``skew`` sum the square and the cube of its weighted residual, in units
    of the voxel's root mean square. ``chi_square`` sums the square as it is.
    """

    voxels: Floats
    weight: Floats
    misfit: Floats
    skew: Floats
    chi_square: Floats


def influence_of(weights: Floats, whitened_residuals: Floats, covered: Bools) -> Influence:
    """The `Influence` of each estimate on a fit. The arrays are voxels × estimates."""
    n_covering = np.count_nonzero(covered, axis=1)

    def inverse_means(values: Floats) -> Floats:
        totals = values @ np.ones(values.shape[1])
        return n_covering / np.where(totals > 0, totals, np.inf)

    squares = whitened_residuals**2
    precisions = inverse_means(squares)
    return Influence(
        np.count_nonzero(covered, axis=0).astype(float),
        inverse_means(weights) @ weights,
        precisions @ squares,
        precisions**1.5 @ (whitened_residuals * squares),
        np.ones(len(squares)) @ squares,
    )


def whitened_loadings(columns: Floats, weights: Floats, rows: Floats) -> Floats:
    """The rows × estimates matrix that takes W^½y to a contrast, by weighted least squares."""
    return rows @ np.linalg.pinv(np.sqrt(weights)[:, None] * columns, 1e-8)


def shares(design: GroupDesign, columns: Floats, weights: Floats, rows: Floats) -> Floats:
    """Each subject's share in the variance of a contrast, averaged over its independent rows.

    In a mean, it is the subject's share of the ``weights``. In a slope, it is their share of
    Σ w(x − x̄)². ``rows`` are weights on the ``columns``.

    >>> ones = np.ones((3, 1))
    >>> shares(GroupDesign(ones), ones, np.array([1.0, 1, 6]), np.ones((1, 1))).round(3)
    array([0.125, 0.125, 0.75 ])
    """
    loadings = whitened_loadings(columns, weights, rows)
    leverages = np.einsum("qn,nq->n", loadings, np.linalg.pinv(loadings, 1e-8))
    return np.bincount(design.subjects.of, leverages) / max(leverages.sum(), 1e-300)
