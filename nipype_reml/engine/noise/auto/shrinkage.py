"""``-noise auto``: a long autoregression, shrunk toward what all the voxels have in common.

Each voxel's estimate x, the arctanh of its partial autocorrelations, is its true value plus an
error. The error's mean and covariance are found by simulating this design. What the estimates
vary beyond that is real, and gives the best linear predictor of each voxel's true value. The
doubt that remains lowers the degrees of freedom of each test.
"""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, chunks
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.autoregressive.process import (
    MAX_PARTIAL,
    Autoregression,
    levinson,
    predictors,
)
from nipype_reml.engine.noise.autoregressive.yule_walker import YuleWalker
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import Batch, Sample

_SIMULATED = (1024, 2048, 6144)  # voxels in each round; the last one's noise is what counts
_AT_ONCE = 512
_LIMIT = float(np.arctanh(MAX_PARTIAL))


def simulate(partials: Floats, timeline: Timeline, rng: np.random.Generator) -> Floats:
    """Stationary series, voxels × volumes, for ``partials`` (voxels × p)."""
    steps = [(phi[::-1].copy(), np.sqrt(left)) for phi, left in predictors(partials.T)]
    series = rng.standard_normal((timeline.n_volumes, len(partials)))
    for start, length in zip(timeline.run_starts, timeline.run_lengths, strict=True):
        for time in range(length):
            (phi, spread), now = steps[min(time, len(steps) - 1)], start + time
            series[now] *= spread
            series[now] += np.einsum("kv,kv->v", phi, series[now - len(phi) : now])
    return np.ascontiguousarray(series.T)


def _errors(estimator: YuleWalker, truth: Floats, slice_index: int, seed: int) -> Floats:
    """Estimate less truth, for series simulated from each row of ``truth``."""
    design, workers = estimator.sample.design, estimator.sample.workers

    def one_block(rows: np.ndarray) -> Floats:
        rng, local = np.random.default_rng([seed, rows[0]]), np.arange(len(rows))
        series = Series(simulate(np.tanh(truth[rows]), design.timeline, rng))
        residuals = Batch(local, series, local, design, slice_index).residuals()
        correlations = estimator.correlations(residuals, slice_index)[: len(rows)]
        return np.arctanh(levinson(correlations.T).T) - truth[rows]

    return np.vstack(list(workers.map(one_block, chunks(np.arange(len(truth)), _AT_ONCE))))


def _gain(spread: Floats, noise: Floats, count: int) -> tuple[Floats, Floats]:
    """The matrix that shrinks departures from the mean, and a root of the doubt that it leaves."""
    root = np.linalg.cholesky(noise + 1e-9 * np.eye(len(noise)))
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ spread @ inverse.T)
    # Few voxels say little about how voxels differ, so they are trusted to that extent only.
    trust = (count - 1) / (count - 1 + len(noise))
    kept = 1 - trust / np.maximum(ratios, 1)
    return root @ axes * kept @ axes.T @ inverse, root @ axes * np.sqrt(kept)


def shrunk_autoregression(sample: Sample, order: int) -> tuple[Noise, Bools]:
    estimator = YuleWalker(sample, order)
    correlations, modelled = estimator.first_pass()
    parameters = np.zeros((len(sample), order))
    if not modelled.any():
        return Noise(Autoregression(), parameters), modelled
    estimates = np.arctanh(levinson(correlations[modelled].T).T)
    mean = estimates.mean(axis=0)
    departures = estimates - mean
    spread = departures.T @ departures / max(len(estimates) - 1, 1)
    slice_index = int(np.bincount(sample.slices[modelled]).argmax())
    rng = np.random.default_rng(0)  # fixed, so that a rerun gives the same numbers
    bias, noise = np.zeros(order), np.eye(order) / sample.design.dof
    for round_number, count in enumerate(_SIMULATED):
        gain, doubt = _gain(spread, noise, len(estimates))
        drawn = departures[rng.integers(len(departures), size=count)] @ gain.T
        truth = mean - bias + drawn + rng.standard_normal((count, order)) @ doubt.T
        errors = _errors(estimator, truth.clip(-_LIMIT, _LIMIT), slice_index, round_number)
        bias, noise = errors.mean(axis=0), np.atleast_2d(np.cov(errors.T))
    gain, doubt = _gain(spread, noise, len(estimates))
    centre = (mean - bias).clip(-_LIMIT, _LIMIT)
    parameters[modelled] = np.tanh((centre + departures @ gain.T).clip(-_LIMIT, _LIMIT))
    model = Autoregression(centre.tolist(), (doubt @ doubt.T).tolist())
    return Noise(model, parameters), modelled
