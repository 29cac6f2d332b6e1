"""How much each subject counts in a group fit."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.weighted import WeightedFit

# Shares of an estimate's variance that are worth a warning, if well above a subject's due.
_DECISIVE_SHARE = 0.45
_HEAVY_SHARE = 0.2
_TIMES_THE_DUE = 3
_ALWAYS_DECISIVE = 0.8  # with three subjects, three times the due cannot be reached


class Influence(NamedTuple):
    """For each estimate, sums over the tested voxels that it covers.

    ``weight`` is its weight over the voxel's mean weight, and ``misfit`` its weighted squared
    residual over the voxel's mean.
    """

    voxels: Floats
    weight: Floats
    misfit: Floats


def influence_of(fit: WeightedFit, covered: Bools) -> Influence:
    """``covered`` is voxels × estimates."""
    n_covering = np.count_nonzero(covered, axis=1)

    def relative(values: Floats) -> Floats:
        totals = values @ np.ones(values.shape[1])
        return (n_covering / np.where(totals > 0, totals, 1)) @ values

    misfit = fit.weights * fit.residuals
    misfit *= fit.residuals
    voxels = np.count_nonzero(covered, axis=0).astype(float)
    return Influence(voxels, relative(fit.weights), relative(misfit))


def shares(design: GroupDesign, weights: Floats, rows: Floats) -> Floats:
    """Each subject's share in the variance of a contrast, averaged over its independent rows.

    In a mean, it is the subject's share of the ``weights``. In a slope, it is their share of
    Σ w(x − x̄)².

    >>> shares(GroupDesign(np.ones((3, 1))), np.array([1.0, 1, 6]), np.ones((1, 1))).round(3)
    array([0.125, 0.125, 0.75 ])
    """
    loadings = rows @ np.linalg.pinv(np.sqrt(weights)[:, None] * design.basis)
    leverages = np.einsum("qn,nq->n", loadings, np.linalg.pinv(loadings, 1e-8))
    return np.bincount(design.subjects, leverages) / leverages.sum()


def dominance(
    design: GroupDesign, weights: Floats, rows: Floats, names: Sequence[str]
) -> Iterator[str]:
    """A sentence on each subject on whom a contrast rests. ``names`` has one for each estimate."""
    weighted = shares(design, weights, rows)
    unweighted = shares(design, design.equal_weights(np.ones((1, len(weights)), bool))[0], rows)
    decisive = np.clip(_TIMES_THE_DUE / design.n_subjects, _DECISIVE_SHARE, _ALWAYS_DECISIVE)
    name_of = dict(zip(design.subjects.tolist(), names, strict=True))
    for subject, (share, by_design) in enumerate(zip(weighted, unweighted, strict=True)):
        if share < min(decisive, max(_HEAVY_SHARE, _TIMES_THE_DUE * by_design)):
            continue
        if share > 2 * by_design:
            cause = "their first-level variances are far below the others'"
        else:
            cause = "their covariate is extreme, or their group is tiny"
        yield f"{name_of[subject]} dominates the estimate, with {share:.0%} of its weight: {cause}"
