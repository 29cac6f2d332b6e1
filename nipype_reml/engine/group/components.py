"""The variances of nested random intercepts, by restricted maximum likelihood (REML).

Each estimate has a known variance vᵢ from the first level, and together they have the covariance

    V = diag(vᵢ + σ₀²) + σ₁²Z₁Z₁′ + σ₂²Z₂Z₂′

where Zₖ has an indicator column for each group of level k: subjects, and then families or sites.
With Z₀ = I, the design X and P = V⁻¹ − V⁻¹X(X′V⁻¹X)⁻¹X′V⁻¹, the components σₖ² are found by the
average-information steps of Gilmour, Thompson and Cullis (1995):

    2·scoreₖ = ‖Zₖ′Py‖² − tr ZₖZₖ′P        2·informationₖₗ = (ZₖZₖ′Py)′P(ZₗZₗ′Py)

No n × n matrix is formed. Arrays have the estimates first and the voxels last. Without levels there
is only σ₀², whose highest maximum `heterogeneity` finds.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.grouping import Grouping
from nipype_reml.engine.group.weighted import WeightedFit, inverses, row_dots, times

_MOST_STEPS = 40
_CONVERGED = 1e-4  # the gain in −2 log-likelihood that a step promises. That step is still taken
_LEAST_VARIANCE = 1e-9  # of an estimate, as a share of the voxel's spread
_RIDGE = 1e-9  # keeps a step finite where the data cannot tell two components apart


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("nv,nv->v", left, right)


class _Inverse:
    """V⁻¹, by one Sherman-Morrison step for each level.

    If A⁻¹ holds the inner levels, and u = A⁻¹1 within a group, then adding that group's intercept
    subtracts σ²uu′/(1 + σ²·1′u). ``traces`` has tr ZₖZₖ′V⁻¹ for each component.
    """

    def __init__(
        self, variances: Floats, components: Floats, groupings: Sequence[Grouping]
    ) -> None:
        self._weights = 1 / (variances + components[0])
        self._steps = []
        self.traces = [self._weights.sum(axis=0)]
        row_sums = self._weights
        for level in range(1, len(groupings)):
            grouping = groupings[level]
            totals = grouping.sums(row_sums)
            kept = 1 / (1 + components[level] * totals)
            removed = (components[level] * kept)[grouping.of] * row_sums
            for inner, inner_grouping in enumerate(groupings[:level]):
                lost = _dots(inner_grouping.sums(removed), inner_grouping.sums(row_sums))
                self.traces[inner] = self.traces[inner] - lost
            self.traces.append(_dots(totals, kept))
            self._steps.append((grouping, row_sums, removed))
            row_sums = row_sums * kept[grouping.of]

    def times(self, column: Floats) -> Floats:
        """V⁻¹ times a column, which is estimates × voxels, or estimates × 1 for all voxels."""
        product = self._weights * column
        for number, (grouping, row_sums, removed) in enumerate(self._steps):
            totals = grouping.sums(row_sums * column if number else product)
            correction = totals[grouping.of]
            correction *= removed
            product -= correction
        return product


def _gram(left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
    """The symmetric matrix of the dot products of two lists of columns: k × k × voxels."""
    gram = np.empty((len(left), len(left), left[0].shape[1]))
    for row, column in combinations_with_replacement(range(len(left)), 2):
        gram[row, column] = gram[column, row] = _dots(left[row], right[column])
    return gram


def _score_and_information(
    basis: Floats,
    groupings: Sequence[Grouping],
    effects: Floats,
    variances: Floats,
    components: Floats,
) -> tuple[Floats, Floats]:
    """Twice the score (components × voxels), and twice the average information."""
    inverse = _Inverse(variances, components, groupings)
    weighted_design = [inverse.times(column[:, None]) for column in basis.T]
    overlaps = [basis.T @ column for column in weighted_design]
    unscaled = inverses(np.reshape(overlaps, (len(overlaps), len(overlaps), effects.shape[1])))
    moments = np.reshape([_dots(column, effects) for column in weighted_design], unscaled.shape[1:])
    projected = inverse.times(effects - basis @ times(unscaled, moments))

    scores = []
    working = []
    for grouping, trace in zip(groupings, inverse.traces, strict=True):
        totals = grouping.sums(projected)
        score = _dots(totals, totals) - trace
        if weighted_design:
            design_totals = [grouping.sums(column) for column in weighted_design]
            score += np.einsum("abv,abv->v", unscaled, _gram(design_totals, design_totals))
        scores.append(score)
        working.append(totals[grouping.of] if grouping.has_repeats else totals)

    weighted_working = [inverse.times(column) for column in working]
    along_design = np.array([basis.T @ column for column in weighted_working])
    fitted = np.array([times(unscaled, along) for along in along_design])
    information = _gram(working, weighted_working) - np.einsum("kav,lav->klv", along_design, fitted)
    return np.array(scores), information


def _newton_step(scores: Floats, information: Floats, is_free: np.ndarray) -> Floats:
    """The step of the components that are free, with the others held at their bounds."""
    system = information * (is_free[:, None] & is_free)
    for index in range(len(scores)):
        system[index, index] = np.abs(system[index, index]) * (1 + _RIDGE) + _RIDGE
    return times(inverses(system), scores * is_free)


def _starting_values(groupings: Sequence[Grouping], residuals: Floats, variances: Floats) -> Floats:
    """Moment estimates from the spread within each level. The whole spread is 1."""
    covered = np.isfinite(variances)
    n_covering = covered.sum(axis=0)
    total = _dots(residuals, residuals)
    spreads = [variances.sum(axis=0, where=covered) / n_covering]
    for grouping in groupings[1:]:
        counts = grouping.sums(covered)
        totals = grouping.sums(residuals)
        within = total - _dots(totals, totals / counts.clip(min=1))
        spreads.append(within / (n_covering - np.count_nonzero(counts, axis=0)).clip(min=1))
    spreads.append(np.ones(len(total)))
    components = np.diff(spreads, axis=0).clip(min=0)
    components[0] = np.maximum(components[0], spreads[1] / 10)
    return components


def _maximised(
    basis: Floats, groupings: Sequence[Grouping], residuals: Floats, variances: Floats
) -> Floats:
    """The components, for least-squares ``residuals`` whose spread is 1 in every voxel."""
    least_known = variances.min(axis=0)
    floors = np.zeros((len(groupings), len(least_known)))
    floors[0] = (_LEAST_VARIANCE - least_known).clip(min=0)
    largest_sizes = np.array([[grouping.sizes.max()] for grouping in groupings])
    found = np.maximum(_starting_values(groupings, residuals, variances), floors)

    active = np.arange(len(least_known))
    last_change = np.zeros(found.shape)
    last_gain = np.ones(len(active))
    damping = np.ones(len(active))
    for _ in range(_MOST_STEPS):
        components = found[:, active]
        scores, information = _score_and_information(
            basis, groupings, residuals, variances, components
        )
        is_free = (components > floors[:, active]) | (scores > 0)
        step = _newton_step(scores, information, is_free)
        # A component that its partner pushes through its bound must not bend the others' step.
        is_free &= (components > floors[:, active]) | (step > 0)
        step = _newton_step(scores, information, is_free)

        # The slope that is left along the last step says by how much that was too long or short.
        slope_left = (scores * last_change).sum(axis=0) / last_gain
        damping = np.clip(damping / (1 - slope_left.clip(max=0.5)), 0.05, 1.5)
        # No step may change the variance of a group's mean more than fourfold.
        below = (least_known[active] + components.cumsum(axis=0) - components) / largest_sizes
        lowest = np.maximum((components + below) / 4 - below, floors[:, active])
        highest = 4 * (components + below) - below
        found[:, active] = np.clip(components + damping * step, lowest, highest)

        goes_on = (scores * step).sum(axis=0) > _CONVERGED
        last_change = (found[:, active] - components)[:, goes_on]
        last_gain = (scores[:, goes_on] * last_change).sum(axis=0)
        last_gain[last_gain <= 0] = np.inf
        if not goes_on.any():
            break
        if not goes_on.all():
            active, damping = active[goes_on], damping[goes_on]
            residuals = residuals.compress(goes_on, axis=1)
            variances = variances.compress(goes_on, axis=1)
    return found


def variance_components(design: GroupDesign, effects: Floats, variances: Floats) -> Floats:
    """σ₀², and the variance of each of the design's levels, as components × voxels.

    ``effects`` and ``variances`` are voxels × estimates. A variance may be zero, and an estimate
    that is absent has infinite variance.
    """
    covered = np.isfinite(variances)
    # P annihilates the design, so least-squares residuals can stand for the effects.
    residuals = WeightedFit(design, effects, covered.astype(float)).residuals * covered
    spread = row_dots(residuals, residuals) / (covered.sum(axis=1) - design.rank)
    spread[spread == 0] = 1
    residuals /= np.sqrt(spread)[:, None]
    variances = variances / spread[:, None]

    groupings = [Grouping(range(len(design.basis))), *design.levels.values()]
    components = np.zeros((len(groupings), len(effects)))
    for start in range(0, len(effects), design.cached_voxels):
        part = slice(start, start + design.cached_voxels)
        components[:, part] = _maximised(
            design.basis, groupings, residuals[part].T.copy(), variances[part].T.copy()
        )
    return components * spread
