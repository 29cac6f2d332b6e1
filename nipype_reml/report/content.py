"""The numbers and sentences of a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import __version__
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.gls import Fitter
from nipype_reml.engine.stats.fdr import q_values
from nipype_reml.engine.stats.tails import Distribution
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import counted
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.stages.data.masked_series import read_series

FDR = 0.05
_SAMPLED_VOXELS = 512
_PEAKS = 10


class StatMap(NamedTuple):
    """A t or F statistic at ``voxels``; FDR counts those marked in ``counted``, or all."""

    name: str
    space: Space
    voxels: Ints
    values: Floats
    null: Distribution
    counted: Bools | None = None

    def threshold(self) -> float:
        """The least magnitude with q ≤ `FDR`; infinite if there is none."""
        values = self.values if self.counted is None else self.values[self.counted]
        magnitudes, q = q_values(values, self.null)
        return float(magnitudes[q <= FDR].min(initial=np.inf))


@dataclass
class Section:
    """A fit with its ``data``, or maps alone that combine several fits.

    ``fit_identity`` is JSON values that change whenever the fit or the data do. With it, the
    fit's diagnostics can be kept.
    """

    title: str
    maps: Sequence[StatMap]
    notes: Sequence[str] = field(default_factory=list)
    methods: str = ""
    mapped: MappedFit | None = None
    data: Dataset | None = None
    fit_identity: Any = None


def stat_maps(mapped: MappedFit, glts: Sequence[Glt], counted: Bools) -> list[StatMap]:
    """t for a GLT of one row, and otherwise F. Those that cannot be estimated are left out."""
    fit = mapped.fit
    prepared = [prepare(glt, fit.design, warn=False) for glt in glts]
    contrasts = [contrast for contrast in prepared if len(contrast.joint)]
    if not contrasts:
        return []
    values = np.zeros((len(contrasts), len(fit)), np.float32)
    for voxels, tests in fit.test(contrasts, Workers(1)):
        values[:, voxels] = [test.t[0] if len(test.t) == 1 else test.f for test in tests]
    maps = []
    for contrast, statistic, dof in zip(contrasts, values, fit.dofs(contrasts), strict=True):
        if len(contrast.rows) == 1:
            null = Distribution("Ttest", (dof,))
        else:
            null = Distribution("Ftest", (len(contrast.joint), dof))
        maps.append(StatMap(contrast.label, mapped.space, mapped.voxels, statistic, null, counted))
    return maps


def residual_spectra(mapped: MappedFit, data: Dataset) -> tuple[Floats, Floats, Floats]:
    """Cycles per volume, and the mean periodogram before and after whitening, each with mean 1."""
    fit = mapped.fit
    timeline = fit.design.timeline
    noisy = np.flatnonzero((fit.sigma > 0) & mapped.fdr_voxels)
    length = int(timeline.run_lengths.max())
    frequencies = np.fft.rfftfreq(length)
    power = np.full((2, len(frequencies)), 1e-30)
    if not len(noisy):
        return frequencies, power[0], power[1]
    sampled = noisy[:: len(noisy) // _SAMPLED_VOXELS + 1]
    workers = Workers(1)
    series = read_series(data, mapped.voxels[sampled], timeline.kept, True, workers)
    piece = series.piece(slice(None))
    fitter = Fitter(fit.design, ("errts", "wherr"))
    voxels = np.arange(len(sampled))
    for estimates in fitter.fit(piece, voxels, fit.slices[sampled], fit.noise[sampled], workers):
        for total, residuals in zip(power, estimates.series.values(), strict=True):
            unit_residuals = residuals / np.linalg.norm(residuals, axis=0)
            for run in np.split(unit_residuals, timeline.run_starts[1:]):
                total += (np.abs(np.fft.rfft(run, length, axis=0)) ** 2).sum(axis=1)
    before, after = power / power.mean(axis=1, keepdims=True)
    return frequencies, before, after


def edge_shares(mapped: MappedFit) -> dict[str, float]:
    """The share of voxels whose a, or b, is as large as the grid allows."""
    if not mapped.grid:
        return {}
    limits = np.array([mapped.grid.max_a, mapped.grid.max_b])
    shares = (np.abs(mapped.fit.noise.parameters) >= limits - 1e-4).mean(axis=0)
    return dict(zip("ab", shares.tolist(), strict=True))


def peaks(stat_map: StatMap, threshold: float) -> list[tuple[float, int, str]]:
    """The strongest clusters: each one's peak value, size and place."""
    from scipy import ndimage

    space = stat_map.space
    volume = np.zeros(space.size)
    volume[stat_map.voxels] = np.where(np.abs(stat_map.values) >= threshold, stat_map.values, 0)
    if space.kind != "volume":
        strongest = np.argsort(-np.abs(volume))[: min(_PEAKS, np.count_nonzero(volume))]
        return [(volume[index], 1, f"{space.unit} {index}") for index in strongest]
    grid = space.grid_of(volume)
    clusters = []
    for sign in (1, -1):
        labels, _ = ndimage.label(sign * grid > 0)
        members = np.flatnonzero(labels)
        strongest_first = members[np.argsort(-sign * grid.flat[members], kind="stable")]
        cluster_of = labels.flat[strongest_first]
        _, firsts, sizes = np.unique(cluster_of, return_index=True, return_counts=True)
        for cluster in np.argsort(firsts)[:_PEAKS]:
            top = np.unravel_index(strongest_first[firsts[cluster]], grid.shape)
            clusters.append((float(grid[top]), int(sizes[cluster]), top))
    clusters.sort(key=lambda cluster: -abs(cluster[0]))
    return [
        (value, size, ", ".join(f"{mm:.0f}" for mm in space.affine[:3] @ [*top, 1]) + " mm")
        for value, size, top in clusters[:_PEAKS]
    ]


def fit_methods(mapped: MappedFit, adjustments: str = "") -> str:
    """``adjustments`` is a sentence on what was done to the noise parameters, if anything."""
    fit = mapped.fit
    timeline = fit.design.timeline
    noise = fit.noise.model.describe(fit.noise.parameters, mapped.grid)
    findings = fit.noise.model.findings
    if findings:
        adjustments = f"{'. '.join(findings.allowances())}. {adjustments}"
    return (
        f"A linear model with {counted(fit.n_betas, 'regressor')} was fitted to "
        f"{counted(len(timeline.run_starts), 'run')} ({timeline.n_rows} of {timeline.n_volumes} "
        f"volumes kept, {fit.dof} residual degrees of freedom) by generalised least squares, using "
        f"nipype-reml {__version__}. The noise was modelled as {noise}, allowing "
        f"for censored volumes and breaks between runs. {adjustments}"
    ).strip()
