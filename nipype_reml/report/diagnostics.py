"""Numbers by which a first-level fit can be judged."""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.fitting import fit_sample
from nipype_reml.engine.glm.gls import Fitter
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.arma.scan import Scanner
from nipype_reml.engine.noise.arma.simulation import arma_noise
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.engine.threads import Workers
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.stages.data.masked_series import read_series

_SAMPLED_VOXELS = 512
_MOST_SEARCHED_VOLUMES = 4000  # with more, the error of (a, b) is far less than a step of the grid


def sampled_voxels(mapped: MappedFit) -> Ints:
    """Indices of up to 512 fitted voxels, evenly spread over those with σ > 0 that FDR counts."""
    noisy = np.flatnonzero((mapped.fit.sigma > 0) & mapped.fdr_voxels)
    return noisy[:: len(noisy) // _SAMPLED_VOXELS + 1]


class ResidualSummary(NamedTuple):
    """Residual spectra and variance, averaged over sampled voxels and scaled to a mean of 1.

    Each voxel has equal weight. ``before`` and ``after`` whitening are periodograms at
    ``frequencies``, in cycles per volume. ``variance`` has the squared residual of each volume, and
    NaN for a censored one.
    """

    frequencies: Floats
    before: Floats
    after: Floats
    variance: Floats


def residual_summary(mapped: MappedFit, data: Dataset | Series) -> ResidualSummary:
    """Refit the `sampled_voxels`, and summarise their residuals.

    ``data`` is the dataset that was fitted, or the series of those voxels alone.
    """
    fit = mapped.fit
    timeline = fit.design.timeline
    length = int(timeline.run_lengths.max())
    frequencies = np.fft.rfftfreq(length)
    power = np.full((2, len(frequencies)), 1e-30)
    squares = np.full((2, timeline.n_volumes), 1e-30)
    sampled = sampled_voxels(mapped)
    if len(sampled):
        workers = Workers(1)
        if isinstance(data, Dataset):
            series = read_series(data, mapped.voxels[sampled], timeline.kept, True, workers)
            data = series.piece(slice(None))
        fitter = Fitter(fit.design, ("errts", "wherr"))
        voxels = np.arange(len(sampled))
        for batch in fitter.fit(data, voxels, fit.slices[sampled], fit.noise[sampled], workers):
            for kind, residuals in enumerate(batch.series.values()):
                unit_residuals = residuals / np.linalg.norm(residuals, axis=0)
                squares[kind] += (unit_residuals**2).sum(axis=1)
                for run in np.split(unit_residuals, timeline.run_starts[1:]):
                    power[kind] += (np.abs(np.fft.rfft(run, length, axis=0)) ** 2).sum(axis=1)
    before, after = power / power.mean(axis=1, keepdims=True)
    variance = np.full(timeline.n_volumes, np.nan)
    variance[timeline.kept] = squares[0, timeline.kept] / squares[0, timeline.kept].mean()
    return ResidualSummary(frequencies, before, after, variance)


def expected_ljung_box(mapped: MappedFit) -> Floats:
    """A sample of the Ljung-Box statistics that this design gives if the noise model is right.

    The regression itself correlates residuals, so they lie above χ². ARMA(1,1) noise is simulated
    with the fitted (a, b), and searched again on the fit's grid unless the series are so long that
    this would find the same pair. For other models the noise is white, and is fitted as white.
    """
    fit = mapped.fit
    timeline = fit.design.timeline
    voxels = np.resize(sampled_voxels(mapped), _SAMPLED_VOXELS)
    is_arma = isinstance(fit.noise.model, Arma11)
    if is_arma:
        noise = fit.noise[voxels]
        a, b = fit.noise.parameters[voxels].T
    else:
        noise = Noise.white(len(voxels))
        a, b = np.zeros((2, len(voxels)))
    rng = np.random.default_rng(0)
    runs = [arma_noise(int(length), a, b, rng) for length in timeline.run_lengths]
    series = Series(np.hstack([run.T for run in runs]).copy(order="C"))
    usable = np.ones(len(voxels), bool)
    whole = [slice(0, len(voxels))]
    sample = NoiseSample(
        fit.design, fit.slices[voxels], usable, whole, lambda _: series, Workers(1)
    )
    if is_arma and mapped.grid and timeline.n_rows <= _MOST_SEARCHED_VOLUMES:
        # For so few series, fitting the screen would cost more than it saves.
        scanner = Scanner(fit.design, mapped.grid, screened=False)
        ab, _ = scanner.scan(series, np.arange(len(voxels)), sample.slices, sample.workers)
        noise = Noise(scanner.model, ab)
    refitted = fit_sample(sample, noise, np.zeros((len(voxels), fit.design.n_columns)))
    return refitted.fit.ljung_box


def fractions_at_grid_edge(mapped: MappedFit) -> dict[str, float]:
    """The fraction of voxels whose a, or b, is as large as the grid allows."""
    if not mapped.grid:
        return {}
    limits = np.array([mapped.grid.max_a, mapped.grid.max_b])
    fractions = (np.abs(mapped.fit.noise.parameters) >= limits - 1e-4).mean(axis=0)
    return dict(zip("ab", fractions.tolist(), strict=True))
