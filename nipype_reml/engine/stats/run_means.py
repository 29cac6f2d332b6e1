"""A contrast over runs that were fitted alone, combined as nilearn combines them.

The effect is the plain mean over runs, and the degrees of freedom add up unless they are few. For
F, each run's effects are first multiplied by the inverse square root of their unscaled covariance.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, chunks
from nipype_reml.engine.glm.collinearity import variance_inflation
from nipype_reml.engine.glm.contrasts import Contrast, Glt, prepare
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.stats.information import is_barely_recorded, least_dof
from nipype_reml.engine.stats.second_level import combined_dof, independent_rows
from nipype_reml.engine.stats.tails import Distribution, p_and_z
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, counted, log

_VOXELS_AT_ONCE = 8192
_NOT_ESTIMABLE = "it needs columns that are all zero or collinear"


class RunContrast(NamedTuple):
    """A run's fit, and its contrast as ``rows`` × columns of weights.

    ``event_energies`` is the argument of `is_barely_recorded`, or None to skip that check.
    """

    fit: Fit
    rows: Floats
    event_energies: Floats | None


class MeanTest(NamedTuple):
    """The test of a contrast's mean over runs. ``first`` is the first run that was used.

    The arrays have an entry for each voxel, except that ``effect`` is rows × voxels for an F test.
    """

    effect: Floats
    variance: Floats
    statistic: Floats
    null: Distribution
    first: RunContrast

    def maps(self) -> dict[str, Floats]:
        """The statistic maps, by nilearn's names for its output types."""
        p, z = p_and_z(self.statistic, self.null)
        return {
            "z_score": np.where(self.variance > 0, z, 0),
            "stat": self.statistic,
            "p_value": p,
            "effect_size": self.effect,
            "effect_variance": self.variance,
        }


def _whitened(effects: Floats, fit: Fit, rows: Floats) -> Floats:
    """``effects`` (rows × voxels) times the inverse square root of their unscaled covariance."""
    covariance_of = fit.unscaled_covariance(rows)
    whitened = np.empty(effects.shape)
    for voxels in chunks(np.arange(len(fit)), _VOXELS_AT_ONCE):
        variances, axes = np.linalg.eigh(covariance_of(voxels))
        along_axes = np.einsum("vij,iv->vj", axes, effects[:, voxels]) / np.sqrt(variances)
        whitened[:, voxels] = np.einsum("vij,vj->iv", axes, along_axes)
    return whitened


def _fault(run: RunContrast, contrast: Contrast) -> str:
    """Why a run would spoil the mean of the runs' estimates, or "" if it would not."""
    design = run.fit.design
    if design.dof < least_dof(design.timeline.n_volumes):
        return f"it has too few degrees of freedom ({design.dof})"
    energies = run.event_energies
    if energies is not None and is_barely_recorded(contrast.rows, design.bases[0], energies):
        return (
            "too little of the response was recorded, "
            "or it is nearly collinear with other regressors"
        )
    return ""


def _contrasts_by_run(runs: Mapping[int, RunContrast]) -> dict[int, Contrast]:
    """The estimable contrast of each run that is used, by run number.

    A run is left out if its weights are all zero or cannot be estimated. One with a `_fault` is
    left out too, unless every run has one.
    """
    weighted = [number for number, run in runs.items() if run.rows.any()]
    estimable = {}
    for number in weighted:
        rows = runs[number].rows[independent_rows(runs[number].rows)]
        contrast = prepare(Glt("", rows), runs[number].fit.design, warn=False, keep_rows=True)
        if (contrast.rows == rows).all():
            estimable[number] = contrast
    if not estimable:
        raise InputError(f"the contrast: {_NOT_ESTIMABLE if weighted else 'its weights are zero'}")
    faults = {number: _fault(runs[number], contrast) for number, contrast in estimable.items()}
    used = {number: estimable[number] for number in faults if not faults[number]} or estimable
    for number in weighted:
        fault = faults.get(number, _NOT_ESTIMABLE)
        if number not in used:
            log.warning("run %d is left out of the contrast: %s", number, fault)
        elif fault:
            log.warning("the contrast is mostly noise in run %d: %s", number, fault)
    inflations = [variance_inflation(runs[k].fit.design, own.rows) for k, own in used.items()]
    if (least := min(filter(None, inflations), default=None)) and least.is_harmful:
        log.warning("%s", least.warning("the contrast"))
    if len({len(contrast.rows) for contrast in used.values()}) > 1:
        raise InputError(
            "the contrast must have the same number of rows in every run in which it has weights"
        )
    return used


def _has_only_empty_columns(run: RunContrast) -> bool:
    return not run.fit.design.matrix[:, run.rows.any(axis=0)].any()


def _of_empty_columns(run: RunContrast, is_f: bool) -> MeanTest:
    """Maps of zeros, for a contrast whose columns are all zero.

    nilearn gives the same, so a subject who lacks a condition does not stop a loop over subjects.
    """
    log.warning(
        "the contrast's columns are all zero. Its maps are filled with zeros, "
        "which are not estimates"
    )
    variance, statistic = np.zeros((2, len(run.fit)))
    effect = np.zeros((len(run.rows), len(run.fit)))
    if is_f:
        null = Distribution("Ftest", (len(run.rows), run.fit.dof))
        return MeanTest(effect, variance, statistic, null, run)
    return MeanTest(effect[0], variance, statistic, Distribution("Ttest", (run.fit.dof,)), run)


def mean_test(runs: Mapping[int, RunContrast], is_f: bool, workers: Workers) -> MeanTest:
    """The t or F test of a contrast's mean over ``runs``, which are keyed by run number.

    A voxel that has no noise in some of the runs gets zeros.
    """
    weighted = [run for run in runs.values() if run.rows.any()]
    if weighted and all(map(_has_only_empty_columns, weighted)):
        return _of_empty_columns(weighted[0], is_f)
    contrasts = _contrasts_by_run(runs)
    first = min(contrasts)
    n_rows = len(contrasts[first].rows)
    effect = np.zeros((n_rows, len(runs[first].fit)))
    variances = []
    dofs = []
    for number, contrast in contrasts.items():
        fit = runs[number].fit
        statistics = fit.statistics(contrast, workers)
        effect += _whitened(statistics.effect, fit, contrast.rows) if is_f else statistics.effect
        variances.append(fit.sigma**2 if is_f else statistics.se[0] ** 2)
        dofs.append(statistics.dof[1])
    dof = combined_dof(np.array(dofs, float), np.array(variances))

    has_noise_by_run = np.array([runs[number].fit.sigma > 0 for number in contrasts])
    has_noise = has_noise_by_run.all(axis=0)
    is_gapped = has_noise_by_run.any(axis=0) & ~has_noise
    if is_gapped.any():
        log.warning(
            "left out %s with missing data in some runs", counted(int(is_gapped.sum()), "voxel")
        )
    effect[:, is_gapped] = 0
    effect /= len(contrasts)
    variance = np.sum(variances, axis=0, dtype=float) * has_noise / len(contrasts) ** 2
    precision = 1 / np.where(has_noise, variance, np.inf)
    if is_f:
        f = (effect**2).mean(axis=0) * precision
        return MeanTest(effect, variance, f, Distribution("Ftest", (n_rows, dof)), runs[first])
    t = effect[0] * np.sqrt(precision)
    return MeanTest(effect[0], variance, t, Distribution("Ttest", (dof,)), runs[first])
