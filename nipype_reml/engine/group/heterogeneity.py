"""The variance between subjects, τ², by restricted maximum likelihood (Viechtbauer 2005).

Estimate i has the variance vᵢ + τ², where vᵢ is known, and its weight in W is the inverse of that.
With the design Z and P = W − WZ(Z′WZ)⁻¹Z′W, the derivative of the restricted log-likelihood by τ²
is ½(y′PPy − tr P). When the vᵢ differ much, it can have several roots. So its sign is found on a
ladder of values, each maximum is refined, and the highest is taken.

τ² is handled as the *stretch* log(1 + τ²/v), where v is the voxel's least variance.
"""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.weighted import WeightedFit, inverses, row_dots, times

_RUNG = 1.0  # of the stretch; a weight takes about 4 to go from full to negligible
_TOLERANCE = 1e-5  # of the slope, from which one more step of the secant is taken
_MOST_STEPS = 50


class Heterogeneity(NamedTuple):
    """τ² and I² in each voxel.

    I² = τ²/(τ² + s²), where s² = (n − p)/tr P at τ² = 0 is a typical variance within subjects
    (Higgins and Thompson 2002).
    """

    tau2: Floats
    i2: Floats


class _Likelihood:
    """The restricted likelihood of τ² in many voxels, as a function of the stretch."""

    def __init__(self, design: GroupDesign, effects: Floats, variances: Floats) -> None:
        self._design = design
        self._variances = variances
        self._least = variances.min(axis=1)
        covered = np.isfinite(variances)
        self.dof = covered.sum(axis=1) - design.rank
        # P annihilates the design, so least-squares residuals can stand for the effects.
        self._residuals = WeightedFit(design, effects, covered.astype(float)).residuals
        self._residuals *= covered

        # y′PPy ≤ RSS/τ⁴ and tr P ≥ (n − p)/(τ² + max v), so the likelihood falls beyond a bound.
        spread = row_dots(self._residuals, self._residuals) / self.dof
        largest = variances.max(axis=1, where=covered, initial=0)
        bound = spread / 2 + np.sqrt(spread**2 / 4 + spread * largest)
        self.largest_stretch = np.log1p(bound / self._least)

    def tau2(self, stretch: Floats, voxels: Ints) -> Floats:
        return self._least[voxels] * np.expm1(stretch)

    def _weights(self, tau2: Floats, voxels: Ints) -> Floats:
        total = self._variances.take(voxels, axis=0)
        total += tau2[:, None]
        return np.reciprocal(total, out=total)

    def criterion(self, stretch: Floats, voxels: Ints) -> Floats:
        weights = self._weights(self.tau2(stretch, voxels), voxels)
        return WeightedFit(self._design, self._residuals[voxels], weights).reml_criterion()

    def slope(self, stretch: Floats, voxels: Ints) -> tuple[Floats, Floats]:
        """The slope log(y′PPy / tr P), and tr P, in each of the ``voxels``.

        The slope has the sign of the likelihood's derivative, and is nearly linear in the stretch.
        """
        design = self._design
        tau2 = self.tau2(stretch, voxels)
        gram, squared_gram = np.empty((2, design.rank, design.rank, len(voxels)))
        moments, squared_moments = np.empty((2, design.rank, len(voxels)))
        total, energy = np.empty((2, len(voxels)))
        ones = np.ones(len(design.basis))
        for start in range(0, len(voxels), design.cached_voxels):
            part = slice(start, start + design.cached_voxels)
            weights = self._weights(tau2[part], voxels[part])
            weighted = self._residuals.take(voxels[part], axis=0)
            weighted *= weights
            total[part] = weights @ ones
            energy[part] = row_dots(weighted, weighted)
            gram[..., part] = design.gram(weights)
            moments[:, part] = design.basis.T @ weighted.T
            weighted *= weights
            weights *= weights
            squared_gram[..., part] = design.gram(weights)
            squared_moments[:, part] = design.basis.T @ weighted.T
        unscaled = inverses(gram)
        beta = times(unscaled, moments)
        energy += (beta * (times(squared_gram, beta) - 2 * squared_moments)).sum(axis=0)
        trace = total - np.einsum("ijv,ijv->v", unscaled, squared_gram)
        trace = np.maximum(trace, 1e-15 * total)
        return np.log(np.maximum(energy / trace, 1e-300)), trace


def _brackets(likelihood: _Likelihood, at_zero: Floats) -> tuple[Ints, Floats]:
    """Intervals of the stretch in which the slope turns negative, so that each holds a maximum.

    Returns each interval's voxel, and 4 × intervals: the low end, its slope, the high end, its
    slope.

    The slope rises by at most 1, and falls by at most 2, for each unit of stretch. So a step can be
    longer than a rung where the slope is far from zero.
    """
    voxels = np.arange(len(at_zero))
    low: Floats = np.zeros(len(voxels))
    low_slope = at_zero
    bracket_voxels, ends = [voxels[:0]], [np.zeros((4, 0))]
    while len(voxels):
        safe_step = np.where(low_slope > 0, low_slope / 2, -low_slope)
        is_active = (low_slope > 0) | (low + safe_step < likelihood.largest_stretch[voxels])
        voxels, low, low_slope = voxels[is_active], low[is_active], low_slope[is_active]
        high = low + safe_step[is_active] + _RUNG
        high_slope, _ = likelihood.slope(high, voxels)
        is_beyond = high > likelihood.largest_stretch[voxels]
        high_slope[is_beyond] = np.minimum(high_slope[is_beyond], 0)  # whatever rounding did
        turns = (low_slope > 0) & (high_slope <= 0)
        bracket_voxels.append(voxels[turns])
        ends.append(np.array([low, low_slope, high, high_slope])[:, turns])
        low, low_slope = high, high_slope
    return np.concatenate(bracket_voxels), np.hstack(ends)


def _roots(likelihood: _Likelihood, voxels: Ints, ends: Floats) -> Floats:
    """The root of the slope in each bracket, by the regula falsi of Anderson and Björck (1973).

    SciPy's solver would compute the slopes at both ends again.
    """
    roots = np.zeros(len(voxels))
    active = np.arange(len(voxels))
    far, far_slope, near, near_slope = ends
    for _ in range(_MOST_STEPS):
        guess = near - near_slope * (near - far) / (near_slope - far_slope)
        roots[active] = guess
        is_active = (np.abs(near_slope) > _TOLERANCE) & (np.abs(near - far) > 1e-10)
        if not is_active.any():
            break
        state = np.array([far, far_slope, near, near_slope, guess])
        far, far_slope, near, near_slope, guess = state[:, is_active]
        active = active[is_active]
        slope, _ = likelihood.slope(guess, voxels[active])
        has_crossed = slope * near_slope < 0
        damping = 1 - slope / near_slope
        far = np.where(has_crossed, near, far)
        far_slope = np.where(
            has_crossed, near_slope, far_slope * np.where(damping > 0, damping, 0.5)
        )
        near, near_slope = guess, slope
    return roots


def typical_variance(design: GroupDesign, variances: Floats) -> Floats:
    """The s² of `Heterogeneity` in each voxel, from ``variances`` that are voxels × estimates."""
    likelihood = _Likelihood(design, np.zeros(variances.shape), variances)
    _, trace = likelihood.slope(np.zeros(len(variances)), np.arange(len(variances)))
    return likelihood.dof / trace


def heterogeneity(design: GroupDesign, effects: Floats, variances: Floats) -> Heterogeneity:
    """τ² and I² by REML, from ``effects`` and ``variances`` that are voxels × estimates.

    An estimate that is absent has infinite variance.
    """
    likelihood = _Likelihood(design, effects, variances)
    everywhere = np.arange(len(effects))
    slope_at_zero, trace_at_zero = likelihood.slope(np.zeros(len(effects)), everywhere)
    interior, ends = _brackets(likelihood, slope_at_zero)
    at_boundary = np.flatnonzero(slope_at_zero <= 0)
    voxels = np.concatenate([at_boundary, interior])
    maxima = np.concatenate([np.zeros(len(at_boundary)), _roots(likelihood, interior, ends)])

    stretch = np.zeros(len(effects))
    stretch[voxels] = maxima
    rivals = np.flatnonzero(np.bincount(voxels)[voxels] > 1)
    if len(rivals):
        best_first = rivals[np.argsort(likelihood.criterion(maxima[rivals], voxels[rivals]))]
        contested, firsts = np.unique(voxels[best_first], return_index=True)
        stretch[contested] = maxima[best_first[firsts]]
    tau2 = likelihood.tau2(stretch, everywhere)
    return Heterogeneity(tau2, tau2 / (tau2 + likelihood.dof / trace_at_zero))
