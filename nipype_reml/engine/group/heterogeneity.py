"""The variance between subjects, τ², by restricted maximum likelihood.

Estimate i has the variance vᵢ + τ², where vᵢ is known. The derivative of the restricted
log-likelihood by τ² is ½(y′PPy − tr P). When the vᵢ differ much, it can have several roots. So its
sign is found on a grid, each maximum is refined, and the highest is taken.
"""

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.weighted import WeightedFit, row_dots

_GRID_POINTS = 12
_TOLERANCE = 1e-9


class _Likelihood:
    """τ² is given as the ``stretch`` log(1 + τ²/v), where v is a voxel's least variance."""

    def __init__(self, design: GroupDesign, effects: Floats, variances: Floats) -> None:
        self._design = design
        self._effects = effects
        self._variances = variances
        self._least = variances.min(axis=1)

    def tau2(self, stretch: Floats, voxels: Ints | slice) -> Floats:
        return self._least[voxels] * np.expm1(stretch)

    def fit(self, stretch: Floats, voxels: Ints | slice) -> WeightedFit:
        weights = 1 / (self._variances[voxels] + self.tau2(stretch, voxels)[:, None])
        return WeightedFit(self._design, self._effects[voxels], weights)

    def slope(self, stretch: Floats, voxels: Ints | slice) -> Floats:
        """log(y′PPy / tr P). It has the derivative's sign, and is nearly a straight line."""
        fit = self.fit(stretch, voxels)
        return np.log(row_dots(fit.projected, fit.projected) / fit.trace() + 1e-300)

    def largest_stretch(self) -> Floats:
        """The likelihood only falls beyond it.

        With RSS from least squares, y′PPy ≤ RSS/τ⁴ and tr P ≥ (n − p)/(τ² + max v).
        """
        covered = np.isfinite(self._variances)
        unweighted = WeightedFit(self._design, self._effects, covered.astype(float))
        spread = unweighted.sum_of_squares() / (covered.sum(axis=1) - self._design.rank)
        largest = np.where(covered, self._variances, 0).max(axis=1)
        bound = spread / 2 + np.sqrt(spread**2 / 4 + spread * largest)
        return np.log1p(1.01 * bound / self._least)


def reml_tau2(design: GroupDesign, effects: Floats, variances: Floats) -> Floats:
    """τ² in each voxel. The arrays are voxels × estimates; an absent one has infinite variance."""
    from scipy.optimize.elementwise import find_root

    likelihood = _Likelihood(design, effects, variances)
    grid = np.linspace(0, likelihood.largest_stretch(), _GRID_POINTS)
    is_rising = np.array([likelihood.slope(stretch, slice(None)) > 0 for stretch in grid])
    is_rising[-1] = False

    points, interior = np.nonzero(is_rising[:-1] & ~is_rising[1:])
    bracket = grid[points, interior], grid[points + 1, interior]
    tolerances = {"xatol": _TOLERANCE, "fatol": _TOLERANCE}
    roots = find_root(likelihood.slope, bracket, args=(interior,), tolerances=tolerances).x
    # Rounding can turn the sign of a slope that is all but zero at one end.
    roots = np.where(np.isfinite(roots), roots, bracket[0])

    at_zero = np.flatnonzero(~is_rising[0])
    voxels = np.concatenate([at_zero, interior])
    maxima = np.concatenate([np.zeros(len(at_zero)), roots])
    criterion = np.zeros(len(voxels))
    rivals = np.bincount(voxels)[voxels] > 1
    criterion[rivals] = likelihood.fit(maxima[rivals], voxels[rivals]).reml_criterion()
    by_voxel = np.lexsort([criterion, voxels])
    best = by_voxel[np.searchsorted(voxels[by_voxel], np.arange(len(effects)))]
    return likelihood.tau2(maxima[best], slice(None))


def i_squared(design: GroupDesign, variances: Floats, tau2: Floats) -> Floats:
    """τ² / (τ² + s²), where s² = (n − p)/tr P at τ² = 0 is the typical variance of an estimate."""
    dof = np.isfinite(variances).sum(axis=1) - design.rank
    typical = dof / WeightedFit(design, np.zeros(variances.shape), 1 / variances).trace()
    return tau2 / (tau2 + typical)
