"""A contrast over the runs of a `FirstLevelModel`, combined as nilearn combines them.

The effect is the plain mean over runs, and the degrees of freedom add up. For F, each run's effects
are first multiplied by the inverse square root of their unscaled covariance.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arguments.weights import weights_of
from nipype_reml.engine.arrays import Floats, chunks
from nipype_reml.engine.glm.contrasts import Contrast, Glt, prepare
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.stats.second_level import independent_rows
from nipype_reml.engine.stats.tails import Distribution, p_and_z
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, about, counted, log

_VOXELS_AT_ONCE = 8192


class CombinedTest(NamedTuple):
    """``effect`` has a row for each constraint of an F test. ``rows`` are each run's weights."""

    effect: Floats
    variance: Floats
    statistic: Floats
    null: Distribution
    rows: list[Floats]

    def maps(self) -> dict[str, Floats]:
        """By nilearn's names for them."""
        p, z = p_and_z(self.statistic, self.null)
        return {
            "z_score": np.where(self.variance > 0, z, 0),
            "stat": self.statistic,
            "p_value": p,
            "effect_size": self.effect,
            "effect_variance": self.variance,
        }


def _by_run(definition: Any, n_runs: int) -> list[Any]:
    """A list has a contrast for each run, unless it is one of numbers."""
    is_list = isinstance(definition, list | tuple)
    if not is_list or all(isinstance(item, Real) for item in definition):
        return [definition] * n_runs
    if len(definition) not in (1, n_runs):
        raise InputError(
            f"there are {counted(len(definition), 'contrast')} for {counted(n_runs, 'run')}. "
            "For several rows, give an array, or join expressions with ;"
        )
    return list(definition) * (n_runs // len(definition))


def _weights(definition: Any, fit: Fit) -> Floats:
    """Plain weights that are too few are padded with zeros."""
    n_columns = fit.design.n_columns
    if isinstance(definition, list | tuple) and all(isinstance(w, Real) for w in definition):
        definition = np.array(definition)
    if isinstance(definition, np.ndarray) and definition.ndim and definition.shape[-1] < n_columns:
        log.warning("the contrast has too few weights for %d columns: the last are zero", n_columns)
        definition = np.atleast_2d(definition)
        definition = np.pad(definition, [(0, 0), (0, n_columns - definition.shape[-1])])
    return weights_of(definition, fit.design.labels, n_columns)


def _prepared(rows: Floats, fit: Fit) -> Contrast:
    rows = rows[independent_rows(rows)]
    contrast = prepare(Glt("", rows), fit.design, warn=False, keep_rows=True)
    if (contrast.rows != rows).any():
        raise InputError("the contrast needs columns that are all zero or collinear")
    return contrast


def _whitened(effects: Floats, fit: Fit, rows: Floats) -> Floats:
    covariance_of = fit.unscaled_covariance(rows)
    whitened = np.empty(effects.shape)
    for voxels in chunks(np.arange(len(fit)), _VOXELS_AT_ONCE):
        variances, axes = np.linalg.eigh(covariance_of(voxels))
        along_axes = np.einsum("vij,iv->vj", axes, effects[:, voxels]) / np.sqrt(variances)
        whitened[:, voxels] = np.einsum("vij,vj->iv", axes, along_axes)
    return whitened


def combined_test(
    fits: Sequence[Fit], definition: Any, stat_type: str | None, workers: Workers
) -> CombinedTest:
    """A run whose weights are all zero is left out."""
    if stat_type not in (None, "t", "F"):
        raise InputError(f"stat_type is 't', 'F' or None, not {stat_type!r}")
    weights = []
    tested = []
    for number, (fit, own) in enumerate(zip(fits, _by_run(definition, len(fits)), strict=True)):
        with about(f"run {number}"):
            weights.append(_weights(own, fit))
            if weights[-1].any():
                tested.append((fit, _prepared(weights[-1], fit)))
    counts = {len(contrast.rows) for _, contrast in tested}
    if len(counts) != 1:
        raise InputError(
            "the contrast must have weights, and as many rows in each run that has some"
        )
    has_several_rows = any(len(rows) > 1 for rows in weights)
    if has_several_rows and stat_type == "t":
        raise InputError("a t test has one row of weights")
    is_f = has_several_rows or stat_type == "F"

    n_rows = counts.pop()
    effect = np.zeros((n_rows, len(fits[0])))
    variance = np.zeros(len(fits[0]))
    has_noise = np.ones(len(fits[0]), bool)
    dof = 0.0
    for fit, contrast in tested:
        statistics = fit.statistics(contrast, workers)
        effect += _whitened(statistics.effect, fit, contrast.rows) if is_f else statistics.effect
        variance += fit.sigma**2 if is_f else statistics.se[0] ** 2
        has_noise &= fit.sigma > 0
        dof += statistics.dof[1]
    effect /= len(tested)
    variance *= has_noise / len(tested) ** 2  # or a run without data would count as a sure zero
    precision = 1 / np.where(has_noise, variance, np.inf)
    if is_f:
        f = (effect**2).mean(axis=0) * precision
        return CombinedTest(effect, variance, f, Distribution("Ftest", (n_rows, dof)), weights)
    t = effect[0] * np.sqrt(precision)
    return CombinedTest(effect[0], variance, t, Distribution("Ttest", (dof,)), weights)
