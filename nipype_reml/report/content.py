"""The numbers and sentences of a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nipype_reml import __version__
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.gls import Fitter
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.stats.fdr import Distribution, q_values
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import counted
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.stages.data.masked_series import MaskedSeries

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
    """A fit with its ``data``, or maps alone that combine several fits."""

    title: str
    maps: Sequence[StatMap]
    notes: Sequence[str] = field(default_factory=list)
    methods: str = ""
    mapped: MappedFit | None = None
    data: Dataset | None = None


def stat_maps(mapped: MappedFit, glts: Sequence[Glt], counted: Bools) -> list[StatMap]:
    """t for a GLT of one row, and otherwise F. Those that cannot be estimated are left out."""
    fit = mapped.fit
    contrasts = [c for glt in glts if len((c := prepare(glt, fit.design, warn=False)).joint)]
    if not contrasts:
        return []
    values = np.zeros((len(contrasts), len(fit)), np.float32)
    for voxels, results in fit.test(contrasts, Workers(1)):
        values[:, voxels] = [found.t[0] if len(found.t) == 1 else found.f for found in results]
    nulls = [
        Distribution("Ttest", (dof,))
        if len(c.rows) == 1
        else Distribution("Ftest", (len(c.joint), dof))
        for c, dof in zip(contrasts, fit.dofs(contrasts), strict=True)
    ]
    described = zip(contrasts, values, nulls, strict=True)
    return [
        StatMap(c.label, mapped.space, mapped.voxels, v, null, counted) for c, v, null in described
    ]


def residual_spectra(mapped: MappedFit, data: Dataset) -> tuple[Floats, Floats, Floats]:
    """Cycles per volume, and the mean periodogram before and after whitening, each with mean 1."""
    fit, timeline, workers = mapped.fit, mapped.fit.design.timeline, Workers(1)
    noisy = np.flatnonzero((fit.sigma > 0) & mapped.fdr_voxels)
    length = int(timeline.run_lengths.max())
    frequencies, power = np.fft.rfftfreq(length), np.full((2, length // 2 + 1), 1e-30)
    if not len(noisy):
        return frequencies, power[0], power[1]
    chosen = noisy[:: len(noisy) // _SAMPLED_VOXELS + 1]
    series = MaskedSeries(data, mapped.voxels[chosen], timeline.kept, True, workers).piece(
        slice(None)
    )
    fitter, every = Fitter(fit.design, ("errts", "wherr")), np.arange(len(chosen))
    for part in fitter.fit(series, every, fit.slices[chosen], fit.noise[chosen], workers):
        for total, values in zip(power, part.series.values(), strict=True):
            for run in np.split(values / np.linalg.norm(values, axis=0), timeline.run_starts[1:]):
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


def peaks(found: StatMap, threshold: float) -> list[tuple[float, int, str]]:
    """The strongest clusters: each one's peak value, size and place."""
    from scipy import ndimage

    space, volume = found.space, np.zeros(found.space.size)
    volume[found.voxels] = found.values * (np.abs(found.values) >= threshold)
    if space.kind != "volume":
        strongest = np.argsort(-np.abs(volume))[: min(_PEAKS, np.count_nonzero(volume))]
        return [(volume[index], 1, f"{space.unit} {index}") for index in strongest]
    grid, rows = space.grid_of(volume), []
    for sign in (1, -1):
        labels, count = ndimage.label(sign * grid > 0)
        sizes = np.bincount(labels.ravel())[1:].tolist()
        places = ndimage.maximum_position(sign * grid, labels, range(1, count + 1)) if count else []
        rows += [
            (float(grid[place]), size, place) for place, size in zip(places, sizes, strict=True)
        ]
    return [
        (value, size, ", ".join(f"{mm:.0f}" for mm in space.affine[:3] @ [*place, 1]) + " mm")
        for value, size, place in sorted(rows, key=lambda row: -abs(row[0]))[:_PEAKS]
    ]


def _noise_sentence(mapped: MappedFit) -> str:
    noise, grid = mapped.fit.noise, mapped.grid
    model, order = noise.model, noise.parameters.shape[1]
    if model.name == "pooled":
        pools = counted(int(noise.parameters.max()), "pool")
        return f"a sum of variance components, fitted by ReML in {pools} of voxels"
    if model.name == "ar":
        shrunk = (
            ", shrunk toward the mean over voxels by empirical Bayes, with each test's degrees of "
            "freedom reduced for the uncertainty that remained"
        ) * (model.settings()["centre"] is not None)
        return (
            f"autoregressive of order up to {order}, from bias-corrected "
            f"Yule-Walker estimates{shrunk}"
        )
    family = {"ar1": "AR(1)", "ma1": "MA(1)"}.get(grid.family if grid else "", "ARMA(1,1)")
    criterion = "restricted maximum likelihood" if model.restricted else "maximum likelihood"
    if isinstance(model, Arma11) and not grid:
        return "ARMA(1,1) with a = {:g} and b = {:g} everywhere".format(*noise.parameters[0])
    search = f" on a grid with |a| ≤ {grid.max_a:.2g} and |b| ≤ {grid.max_b:.2g}" if grid else ""
    return f"{family} in each voxel, estimated by {criterion}{search}"


def fit_methods(mapped: MappedFit, adjustments: str = "") -> str:
    """``adjustments`` is a sentence on what was done to the noise parameters, if anything."""
    fit, timeline = mapped.fit, mapped.fit.design.timeline
    return (
        f"A linear model with {counted(fit.n_betas, 'regressor')} was fitted to "
        f"{counted(len(timeline.run_starts), 'run')} ({timeline.n_rows} of {timeline.n_volumes} "
        f"volumes kept, {fit.dof} residual degrees of freedom) by generalised least squares, using "
        f"nipype-reml {__version__}. The noise was modelled as {_noise_sentence(mapped)}, allowing "
        f"for censored volumes and breaks between runs. {adjustments}"
    ).strip()
