"""Each subject's overall noise, from all the voxels together.

Real subjects' maps differ severalfold in scale, beyond what their first-level variances say. So
subject i gets one factor sᵢ for the whole map, as pooled ReML gives one to each volume:

    var(yᵢ) = sᵢ·(vᵢ + τ²)

From s = 1, each round fits the model, scales each voxel's weighted residuals z to a root mean
square of 1, and multiplies sᵢ by the variance of zᵢ over the voxels, over its mean 1 − leverage.
"""

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.estimates import blocks_of, sample_of, weighting_for
from nipype_reml.engine.group.methods import ROBUST
from nipype_reml.engine.group.whitening import WhitenedFit
from nipype_reml.errors import InputError, counted

LEAST_VOXELS = 1000  # with fewer, a voxel's own residuals would set its weights
_SAMPLED_VOXELS = 2000
_ROUNDS = 6
_LARGEST_FACTOR = 30
_LEAST_VOXELS_OF_A_SUBJECT = 100  # in voxels' worth of residuals


def sampled_voxels(candidates: Ints) -> Ints:
    """Those of the ``candidates``, evenly spread, from which the noise is estimated."""
    if len(candidates) <= _SAMPLED_VOXELS:
        return candidates
    return candidates[np.linspace(0, len(candidates) - 1, _SAMPLED_VOXELS).astype(int)]


def _residual_sums(design: GroupDesign, effects: Floats, variances: Floats) -> Floats:
    """For each estimate, the sums over a block's voxels of 1, z, z² and 1 − leverage."""
    sample = sample_of(design, effects, variances)
    covariance = weighting_for(design, sample, ROBUST).covariance
    fit = WhitenedFit(design, sample.effects, covariance)
    mean_squares = (fit.residuals**2).sum(axis=1) / sample.covered.sum(axis=1)
    z = fit.residuals / np.sqrt(np.where(mean_squares > 0, mean_squares, np.inf))[:, None]
    left = sample.covered - np.einsum("van,van->vn", fit.basis, fit.basis)
    return np.array([terms.sum(axis=0) for terms in (sample.covered, z, z**2, left)])


def weighed(design: GroupDesign, effects: Floats, variances: Floats) -> GroupDesign:
    """The design with each subject's overall noise, from the data of the `sampled_voxels`."""
    n_voxels = int(sample_of(design, effects, variances).is_tested.sum()) // design.n_outcomes
    if n_voxels < LEAST_VOXELS:
        raise InputError(
            f"weighting the subjects needs at least {LEAST_VOXELS:,} voxels to estimate their "
            f"noise from, but only {counted(n_voxels, 'voxel')} can be tested"
        )
    blocks = blocks_of(design, effects.shape[1])
    factors = np.ones(design.n_subjects)
    for _ in range(_ROUNDS):
        scaled = design.with_noise(factors)
        sums = [_residual_sums(scaled, effects[:, part], variances[:, part]) for part in blocks]
        counts, totals, squares, left = np.sum(sums, axis=0)
        # An offset of a subject's whole map is one number, and weighing by it would be liberal.
        squares -= totals**2 / counts.clip(min=1)
        observed, expected = design.subjects.sums(squares), design.subjects.sums(left)
        is_known = (expected >= _LEAST_VOXELS_OF_A_SUBJECT) & (observed > 0)
        if not is_known.any():
            break
        log_factors = np.log(factors[is_known] * observed[is_known] / expected[is_known])
        log_factors -= log_factors.mean()
        factors[is_known] = np.exp(log_factors).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    return design.with_noise(factors)
