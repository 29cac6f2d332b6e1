"""``-noise auto``: the steps of the estimate.

1. A sample of the voxels gives the covariance that all share (`pooling`).
2. That gives components, each with a frequency (`components`).
3. One pass over all the voxels gives their residual energy in each band and run (`energies`).
4. Those are shrunk: the bands in `mixture`, and the runs in `runs`.
5. The errors that remain are kept for the tests (`uncertainty`).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.auto.advice import warn_of
from nipype_reml.engine.noise.auto.components import STOPPED, ComponentDesign
from nipype_reml.engine.noise.auto.energies import Bands, EnergyMeter
from nipype_reml.engine.noise.auto.mixture import (
    Independence,
    MixtureComponent,
    band_levels,
    fit_kinds,
    level_covariance,
)
from nipype_reml.engine.noise.auto.model import DESIGNS_KEPT, MAX_LEVEL, Decomposition, Spectral
from nipype_reml.engine.noise.auto.pooling import SeriesGroup, fit_shared_noise
from nipype_reml.engine.noise.auto.runs import run_levels
from nipype_reml.engine.noise.auto.shared import SharedNoise
from nipype_reml.engine.noise.auto.sizes import n_sampled
from nipype_reml.engine.noise.auto.spectra import TINY, band_edges_for
from nipype_reml.engine.noise.auto.uncertainty import Uncertainty, unevenness_of
from nipype_reml.engine.noise.autoregressive.estimation import autoregressive_order
from nipype_reml.engine.noise.autoregressive.process import Autoregression
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import Batch, NoiseSample
from nipype_reml.engine.noise.segments import segments_of
from nipype_reml.engine.threads import Workers

_MOST_SLICES = 6  # with designs of their own, in the shared fit
_MIXTURE_VOXELS = 8192
_FEW_VOXELS = 300  # enough to tell their mean correlation, or their kurtosis
_LEAST_MEMBERSHIP = 0.5  # for a voxel to stand for a kind
_FEWEST_INFORMING = 0.25  # of the voxels. If fewer are free of misfit, all inform the prior
_LEAST_VARIANCE = 1e-6  # in a band, over the voxel's mean
_VOXELS_AT_ONCE = 2048


def _survey(sample: NoiseSample) -> Bools:
    """Which voxels have noise."""
    has_noise = np.zeros(len(sample), bool)
    width = tile_width(sample.design.timeline.n_rows)
    for voxels, noiseless in sample.map(lambda b: b.residuals().noiseless(), sample.usable, width):
        has_noise[voxels] = ~noiseless[: len(voxels)]
    return has_noise


def _groups(sample: NoiseSample, shuffled: Ints) -> list[SeriesGroup]:
    """The series that the shared covariance is fitted to: the first of the ``shuffled`` voxels."""
    timeline = sample.design.timeline
    slices = list(dict.fromkeys(sample.slices[shuffled].tolist()))[:_MOST_SLICES]
    chosen = shuffled[np.isin(sample.slices[shuffled], slices)][: n_sampled(timeline.n_rows)]
    series = sample.series_of(chosen)
    groups = []
    for index in slices:
        if (sample.slices[chosen] == index).any():
            in_slice = series if len(slices) == 1 else series[:, sample.slices[chosen] == index]
            groups.append(SeriesGroup(sample.design.bases[index].by_run, in_slice))
    return groups


class _Measured(NamedTuple):
    """What the pass over the data gives.

    Attributes
    ----------
    variances : ndarray, shape (voxels, bands + runs)
        Residual mean squares, over the voxel's whole energy.
    has_misfit : ndarray of bool, shape (voxels,)
    components : ndarray, shape (components, kept)
        The residuals, at unit length, of the voxels that `_measure` was asked to keep.
    """

    variances: Floats
    has_misfit: Bools
    components: Floats


def _measure(
    sample: NoiseSample, decomposition: Decomposition, tr: float, has_noise: Bools, kept: Ints
) -> _Measured:
    design = sample.design
    timeline = design.timeline
    n_runs = len(timeline.run_starts)

    @lru_cache(maxsize=DESIGNS_KEPT)
    def meter_for(slice_index: int) -> EnergyMeter:
        components = decomposition.design(design.bases[slice_index], timeline)
        return EnergyMeter(components, design.matrix_for(slice_index), tr, n_runs)

    places = np.full(len(sample), -1)
    places[kept] = np.arange(len(kept))

    def measure(batch: Batch) -> _Measured:
        meter = meter_for(batch.slice_index)
        residuals, has_misfit = meter.residuals(batch.residuals())
        count = len(batch.voxels)
        wanted = np.flatnonzero(places[batch.voxels] >= 0)
        variances, energy = meter.variances(residuals)
        components = residuals[:, wanted] / np.sqrt(energy[wanted])
        return _Measured(variances.T[:count], has_misfit[:count], components)

    meter_for(int(sample.slices[has_noise].min()))  # here, or every thread would build it
    measured = _Measured(
        np.zeros((len(sample), decomposition.n_bands + n_runs), np.float32),
        np.zeros(len(sample), bool),
        np.empty((timeline.n_rows, len(kept)), np.float32),
    )
    for voxels, in_batch in sample.map(measure, has_noise, tile_width(timeline.n_rows)):
        measured.variances[voxels] = in_batch.variances
        measured.has_misfit[voxels] = in_batch.has_misfit
        measured.components[:, places[voxels][places[voxels] >= 0]] = in_batch.components
    return measured


def _independence(components: Floats, design: ComponentDesign) -> Independence:
    """A function from the voxels' weights in a kind to its effective count.

    That is 1 / (1/n + ρ²), where n is the sum of the weights, and ρ² is the members' mean squared
    correlation beyond chance. ``components`` (components × voxels) are the residuals of the first
    of those voxels.
    """
    is_passed = design.labels != STOPPED
    labels = design.labels[is_passed]
    shares = design.residual_shares[is_passed]
    components = components[is_passed]

    def effective_count(weights: Floats) -> float:
        members = np.flatnonzero(weights[: components.shape[1]] > _LEAST_MEMBERSHIP)[:_FEW_VOXELS]
        if len(members) < 2:
            return 1.0
        series = components[:, members]
        # The kind's own spectrum would pass for dependence, so it is divided out.
        energies = np.bincount(labels, (series**2).sum(axis=1))
        variances = energies / np.bincount(labels, shares).clip(min=TINY)
        series = series / np.sqrt(variances[labels, None] + TINY).astype(np.float32)
        series /= np.linalg.norm(series, axis=0)
        correlations = series.T @ series
        n_pairs = len(members) * (len(members) - 1)
        mean_square = (np.vdot(correlations, correlations) - len(members)) / n_pairs
        dependence = max(float(mean_square) - 1 / shares.sum(), 0)
        return max(1 / (1 / float(weights.sum()) + dependence), 1.0)

    return effective_count


def _shrink_bands(
    measured: _Measured,
    shuffled: Ints,
    bands: Bands,
    design: ComponentDesign,
    parameters: Floats,
    workers: Workers,
) -> list[MixtureComponent]:
    """Fit the mixture, and put the band levels of the ``shuffled`` voxels into ``parameters``."""
    dofs = bands.dofs[:, None]

    def energies_of(voxels: Ints) -> Floats:
        energies = dofs * measured.variances[voxels, : len(dofs)].T
        energies *= dofs.sum() / energies.sum(axis=0)
        return np.maximum(energies, _LEAST_VARIANCE * dofs).astype(np.float32)

    # What is left of a misfit is the same in many voxels, and would raise the noise of all.
    informs_prior = ~measured.has_misfit[shuffled]
    if informs_prior.mean() < _FEWEST_INFORMING:
        informs_prior[:] = True
    components = measured.components[:, informs_prior[: measured.components.shape[1]]]
    energies = energies_of(shuffled[informs_prior][:_MIXTURE_VOXELS])
    kinds = fit_kinds(bands, energies, _independence(components, design), workers)

    levels_of = band_levels(bands, kinds)
    pieces = list(chunks(np.sort(shuffled), _VOXELS_AT_ONCE))
    outcomes = workers.map(lambda voxels: levels_of(energies_of(voxels)), pieces)
    for voxels, levels in zip(pieces, outcomes, strict=True):
        parameters[voxels, : len(dofs)] = levels.T
    return kinds


def estimate(sample: NoiseSample, method: Method) -> tuple[Noise, Bools]:
    design = sample.design
    timeline = design.timeline
    tr = method.tr or 1.0
    order = autoregressive_order(None, design, method.tr)
    has_noise = _survey(sample)
    if not has_noise.any():
        return Noise(Autoregression(), np.zeros((len(sample), order))), has_noise
    noisy = np.flatnonzero(has_noise)
    shuffled = np.random.default_rng(0).permutation(noisy)  # seeded, so that a rerun is the same

    pooled = fit_shared_noise(_groups(sample, shuffled), timeline, tr, sample.workers)
    shared_fields = pooled.noise.to_json()
    edges = band_edges_for(tr, max(segment.span for segment in segments_of(timeline)))
    decomposition = Decomposition(SharedNoise.from_json(shared_fields), edges)
    measured = _measure(
        sample, decomposition, tr, has_noise, shuffled[: n_sampled(timeline.n_rows)]
    )

    typical = decomposition.design(design.bases[sample.slices[shuffled[0]]], timeline)
    bands = Bands.of(typical, edges, pooled.noise.knots)
    n_bands = decomposition.n_bands
    parameters = np.zeros(measured.variances.shape, np.float32)
    kinds = _shrink_bands(measured, shuffled, bands, typical, parameters, sample.workers)
    parameters[noisy, n_bands:], run_variances = run_levels(
        measured.variances[noisy, n_bands:], typical.run_dofs(len(timeline.run_starts))
    )
    parameters.clip(-MAX_LEVEL, MAX_LEVEL, out=parameters)

    is_filled = np.isin(timeline.kept, pooled.noise.filled_volumes)
    uncertainty = Uncertainty(
        parameters[:, :n_bands].sum(axis=0, dtype=float) / len(noisy),
        level_covariance(bands, kinds, pooled.effective_count),
        run_variances,
        pooled.effective_count,
        unevenness_of(measured.components[:, :_FEW_VOXELS], typical, is_filled),
    )
    findings = pooled.noise.findings(timeline, method.tr)
    warn_of(findings, design, kinds, edges)
    model = Spectral(
        shared_fields, edges.tolist(), uncertainty.to_json(), findings.to_json(), order
    )
    model.decomposition = decomposition  # equal to the one that it would build, and ready
    return Noise(model, parameters), has_noise
