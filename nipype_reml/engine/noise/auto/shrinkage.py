"""``-noise auto``: a long autoregression, shrunk toward what all the voxels have in common.

Each voxel's estimate x, the arctanh of its partial autocorrelations, is its true value plus an
error. The error's mean and covariance N are found by simulating this design. With S the covariance
of x over voxels, S − N is that of the true values, and the best linear predictor multiplies each
departure from the mean by I − NS⁻¹. The posterior covariance lowers the degrees of freedom.
"""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.autoregressive.estimation import autoregressive_order
from nipype_reml.engine.noise.autoregressive.process import (
    MAX_PARTIAL,
    Autoregression,
    levinson,
    predictors,
)
from nipype_reml.engine.noise.autoregressive.yule_walker import YuleWalker
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import Batch, Sample

_SIMULATED = (1024, 2048, 6144)  # voxels in each round; the last one's errors are what counts
_AT_ONCE = 512
_LIMIT = float(np.arctanh(MAX_PARTIAL))


def simulate(partials: Floats, timeline: Timeline, rng: np.random.Generator) -> Floats:
    """Stationary series, voxels × volumes, for ``partials`` (voxels × p)."""
    by_order = [(phi[::-1].copy(), np.sqrt(variance)) for phi, variance in predictors(partials.T)]
    series = rng.standard_normal((timeline.n_volumes, len(partials)))
    for start, length in zip(timeline.run_starts, timeline.run_lengths, strict=True):
        for time in range(length):
            phi, innovation_sd = by_order[min(time, len(by_order) - 1)]
            now = start + time
            series[now] *= innovation_sd
            series[now] += np.einsum("kv,kv->v", phi, series[now - len(phi) : now])
    return np.ascontiguousarray(series.T)


def _errors(estimator: YuleWalker, truth: Floats, slice_index: int, seed: int) -> Floats:
    """Estimate less truth, for series simulated from each row of ``truth``."""
    design = estimator.sample.design

    def errors_of(rows: Ints) -> Floats:
        rng = np.random.default_rng([seed, rows[0]])
        series = Series(simulate(np.tanh(truth[rows]), design.timeline, rng))
        voxels = np.arange(len(rows))
        residuals = Batch(voxels, series, voxels, design, slice_index).residuals()
        correlations = estimator.correlations(residuals, slice_index)[: len(rows)]
        return np.arctanh(levinson(correlations.T).T) - truth[rows]

    blocks = chunks(np.arange(len(truth)), _AT_ONCE)
    return np.vstack(list(estimator.sample.workers.map(errors_of, blocks)))


def _shrinkage(observed: Floats, error: Floats, n_voxels: int) -> tuple[Floats, Floats]:
    """From the covariances S and N: I − NS⁻¹, and a square root of the posterior covariance."""
    error_root = np.linalg.cholesky(error + 1e-9 * np.eye(len(error)))
    whitener = np.linalg.inv(error_root)
    variance_ratios, axes = np.linalg.eigh(whitener @ observed @ whitener.T)
    # Few voxels say little about how voxels differ, so they are trusted to that extent only.
    trust = (n_voxels - 1) / (n_voxels - 1 + len(error))
    reliability = 1 - trust / np.maximum(variance_ratios, 1)
    shrinkage = error_root @ axes * reliability @ axes.T @ whitener
    return shrinkage, error_root @ axes * np.sqrt(reliability)


def estimate(sample: Sample, method: Method) -> tuple[Noise, Bools]:
    order = autoregressive_order(None, sample.design, method.tr)
    estimator = YuleWalker(sample, order)
    correlations, has_noise = estimator.first_pass()
    parameters = np.zeros((len(sample), order))
    if not has_noise.any():
        return Noise(Autoregression(), parameters), has_noise
    estimates = np.arctanh(levinson(correlations[has_noise].T).T)
    mean = estimates.mean(axis=0)
    departures = estimates - mean
    observed = departures.T @ departures / max(len(estimates) - 1, 1)
    slice_index = int(np.bincount(sample.slices[has_noise]).argmax())
    rng = np.random.default_rng(0)  # fixed, so that a rerun gives the same numbers
    bias = np.zeros(order)
    error = np.eye(order) / sample.design.dof
    for round_number, count in enumerate(_SIMULATED):
        shrinkage, posterior_root = _shrinkage(observed, error, len(estimates))
        drawn = departures[rng.integers(len(departures), size=count)] @ shrinkage.T
        truth = mean - bias + drawn + rng.standard_normal((count, order)) @ posterior_root.T
        errors = _errors(estimator, truth.clip(-_LIMIT, _LIMIT), slice_index, round_number)
        bias = errors.mean(axis=0)
        error = np.atleast_2d(np.cov(errors.T))
    shrinkage, posterior_root = _shrinkage(observed, error, len(estimates))
    centre = (mean - bias).clip(-_LIMIT, _LIMIT)
    parameters[has_noise] = np.tanh((centre + departures @ shrinkage.T).clip(-_LIMIT, _LIMIT))
    model = Autoregression(centre.tolist(), (posterior_root @ posterior_root.T).tolist())
    return Noise(model, parameters), has_noise
