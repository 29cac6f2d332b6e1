"""The warnings that a group test cannot be trusted."""

from collections.abc import Iterator, Sequence

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.design import GroupDesign
from nipype_reml.engine.group.influence import Influence, shares, whitened_loadings
from nipype_reml.engine.group.methods import METHODS

# Shares of an estimate's variance that are worth a warning, if well above a fair share.
_DECISIVE_SHARE = 0.45
_HEAVY_SHARE = 0.2
_TIMES_FAIR_SHARE = 3
_ALWAYS_DECISIVE = 0.8  # with three subjects, three fair shares cannot be reached
# With this much skew, a test of a mean has about twice its family-wise error. Chance can give as
# much in a few smooth voxels.
_SKEWED = 0.3
_LEAST_VOXELS_FOR_SKEW = 1000
_FEW_DOF = 5
_LITTLE_WITHIN = 0.1
_TOO_LITTLE_SPREAD = 0.55  # of what the variances promise. With right ones, it is above 0.7
_LEAST_DOF_FOR_SPREAD = 100  # in all the voxels together
_BETWEEN_SUBJECTS = 0.01  # the share of a change's variance that may come from between subjects


def _dominance(
    design: GroupDesign, columns: Floats, weights: Floats, rows: Floats, names: Sequence[str]
) -> Iterator[str]:
    """A warning for each subject who dominates a contrast. ``names`` are those of the estimates."""
    equal_weights = design.equal_weights(np.ones((1, len(weights)), bool))[0]
    weighted = shares(design, columns, weights, rows)
    unweighted = shares(design, columns, equal_weights, rows)
    decisive = np.clip(_TIMES_FAIR_SHARE / design.n_subjects, _DECISIVE_SHARE, _ALWAYS_DECISIVE)
    name_of = dict(zip(design.subjects.of.tolist(), names, strict=True))
    for subject, (share, by_design) in enumerate(zip(weighted, unweighted, strict=True)):
        if share < min(decisive, max(_HEAVY_SHARE, _TIMES_FAIR_SHARE * by_design)):
            continue
        if share <= 2 * by_design:
            cause = "their covariate value is extreme, or their group is very small"
        elif design.noise_scales is None:
            cause = "their first-level variances are far below the others'"
        else:
            cause = "their first-level variances, or their overall noise, are far below the others'"
        yield f"{name_of[subject]} dominates the estimate, with {share:.0%} of its weight: {cause}"


def harmful_skew(design: GroupDesign, influence: Influence, rows: Floats) -> float:
    """The residuals' mean skewness if it breaks the test of ``rows``, and else zero.

    It must be large even without the subject who adds most to it.
    """
    # Skew cancels in a difference, on which adding a constant to all the effects does nothing.
    constant = design.basis.sum(axis=0) / np.sqrt(len(design.basis))
    tests_a_mean = (np.abs(rows @ constant) > 1e-6 * np.linalg.norm(rows, axis=1)).any()
    if not tests_a_mean or influence.voxels.max() < _LEAST_VOXELS_FOR_SKEW:
        return 0.0
    by_subject = design.subjects.sums(influence.skew) / influence.voxels.sum()
    skew = float(by_subject.sum())
    of_the_others = abs(skew) - (np.sign(skew) * by_subject).max()
    return skew if of_the_others > _SKEWED else 0.0


def _too_large_variances(design: GroupDesign, influence: Influence) -> Iterator[str]:
    """A warning for a method that never takes the variance below what the first level says."""
    dof = influence.voxels.sum() - design.rank * influence.voxels.max()
    if dof < _LEAST_DOF_FOR_SPREAD:
        return
    spread = influence.chi_square.sum() / dof
    if spread < _TOO_LITTLE_SPREAD:
        yield (
            f"the subjects' effects have only {spread:.0%} of the variance that their first-level "
            "variances imply, so this test has little power. That happens if the maps were "
            "smoothed or resampled after the first-level fit, or if standard errors were given as "
            "variances. The group method robust does not lose power in this case"
        )


def _different_subjects(design: GroupDesign, weights: Floats, rows: Floats) -> Iterator[str]:
    """A warning for a change by least squares, if subjects' levels do not cancel in it."""
    loadings = whitened_loadings(design.basis, weights, rows) * np.sqrt(weights)
    of_levels = design.subjects.last_sums(loadings)
    if ((of_levels**2).sum(axis=1) > _BETWEEN_SUBJECTS * (loadings**2).sum(axis=1)).any():
        yield (
            "least squares estimates this change partly from different subjects, because they do "
            "not all have the same sessions. If drop-out is related to the size of a subject's "
            "effect, this can show a change where there is none. Use the group method robust, "
            "which estimates changes within subjects"
        )


def _little_within(centred: Floats, rows: Floats) -> Iterator[str]:
    """A warning for a change, if its regressor differs mostly between subjects."""
    loadings = whitened_loadings(centred, np.ones(len(centred)), rows)
    share = ((rows**2).sum(axis=1) / (loadings**2).sum(axis=1)).max()
    if share < _LITTLE_WITHIN:
        yield (
            f"this change is estimated within subjects, but only {100 * share:.2g}% of its "
            "regressor's variance is within subjects. To test the effect between subjects "
            "instead, give each subject a single value of the regressor"
        )


def _few_dof(design: GroupDesign, dof: Floats) -> Iterator[str]:
    typical = np.median(dof[dof > 0]) if dof.any() else np.inf
    if typical < _FEW_DOF:
        cause = (
            "the estimate depends on few subjects, as in a small group or at an extreme value of "
            "a covariate"
        )
        if "block" in design.levels:
            cause = (
                f"it is based on the variability between {design.units.count} blocks. If the "
                "contrast compares subjects within blocks, fit the blocks as a covariate instead"
            )
        yield (
            f"the test rests on only {typical:.1f} degrees of freedom, so it has little power, "
            f"and its small p-values are approximate: {cause}"
        )


def cautions(
    design: GroupDesign,
    method: str,
    influence: Influence,
    rows: Floats,
    dof: Floats,
    names: Sequence[str],
) -> Iterator[str]:
    """The warnings for one contrast, whose ``rows`` are weights on the design's basis.

    ``dof`` has its degrees of freedom in each voxel, and ``names`` a name for each estimate.
    """
    rules = METHODS[method]
    is_change = design.is_change(rows)
    is_within = is_change and rules.is_robust
    if not (design.holds_constant or is_within):
        yield (
            "the design matrix has no intercept, and its columns do not add up to a constant, so "
            "the group mean will be mistaken for an effect of those columns. Add a column of ones"
        )
    columns = design.subjects.centred(design.basis) if is_within else design.basis
    yield from _dominance(design, columns, influence.weight, rows, names)
    if skew := harmful_skew(design, influence, rows):
        yield (
            f"the subjects' effects are skewed throughout the map (mean skewness {skew:+.1f}). "
            "This inflates the false positive rate for "
            f"{'negative' if skew > 0 else 'positive'} means, with or without permutations"
        )
    if rules.least_scale:
        yield from _too_large_variances(design, influence)
    if is_within:
        yield from _little_within(columns, rows)
    elif is_change:
        yield from _different_subjects(design, influence.weight, rows)
    if rules.is_robust or not design.is_independent:
        yield from _few_dof(design, dof)
