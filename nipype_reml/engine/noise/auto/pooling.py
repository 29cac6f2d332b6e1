"""Fit the shared covariance to a sample of series, by restricted maximum likelihood.

With P = C⁻¹ − C⁻¹X(X′C⁻¹X)⁻¹X′C⁻¹, the derivative of the mean log-likelihood by a parameter is

    ½·tr(∂C·(mean of Pyy′P − P))

It is exact, so neither slow columns nor censoring bias the estimate. For the spectra, the
information is Whittle's (1953), which sets only the size of a step. The excess variance of volumes
follows Diedrichsen and Shadmehr (2005), but it can be added to the stationary noise, and may be
correlated.

Neighbouring voxels are not independent. Wherever evidence is weighed, the number of series is an
effective one, found from how far their whitened covariance is from the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, column_dots
from nipype_reml.engine.glm.run_columns import RunColumns
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.auto.excess import ExcessFit
from nipype_reml.engine.noise.auto.shared import SharedNoise, Split
from nipype_reml.engine.noise.auto.spectra import (
    FREQUENCIES,
    SHARES,
    TINY,
    hat_functions,
    knots_for,
    power_of,
    roughness,
    run_spread,
)
from nipype_reml.engine.noise.checks import filtered_bands, n_checked
from nipype_reml.engine.noise.filters import merged, stop_bands_in
from nipype_reml.engine.noise.findings import Band
from nipype_reml.engine.noise.segments import Segment, segments_of
from nipype_reml.engine.stats.diagnostics import effective_count
from nipype_reml.engine.stats.filled_volumes import filled_rows
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, counted

_MOST_STEPS = 25
_ROUGH = 0.15  # the largest step in a log spectrum that counts as converged, at first
_FINE = 0.03  # and at last
_SPECTRUM_STEP_RANGE = (-0.9, 5.0)  # relative changes; one of −1 would leave no variance
_FEWEST_KNOT_DOF = 0.5  # for a knot's step to count toward convergence
_DEEPEST = 14  # of a log spectrum below its highest point
_LONE_RUN_SPREAD = 1e-6  # times Γ, since a single run has none to depart from
_NARROWEST_PASS_HERTZ = 0.025  # what is narrower is a tone, and not what a filter passed
_NARROWEST_PASS_LIMIT = 0.1  # cycles per volume, whatever the TR
_FEWEST_PASSED = 5  # degrees of freedom
_STOP_BAND_STRIDE = 4  # of `FREQUENCIES`; that is still finer than any segment resolves
_ROUNDING = 1e-12  # of a sum of squares


class SeriesGroup(NamedTuple):
    """Some ``series`` (rows × voxels), and a basis of their design (rows × rank)."""

    columns: Any  # a RunColumns, into which `_Pooling` turns an array
    series: Floats

    def residuals(self) -> Floats:
        """The residuals of ordinary least squares: rows × voxels."""
        return self.columns.orthonormal().residuals_of(self.series)


def _regressed(group: SeriesGroup) -> SeriesGroup:
    """Overwrite the group's series with their least-squares residuals, scaled to unit length."""
    residuals = group.residuals()
    np.divide(residuals, np.sqrt(column_dots(residuals, residuals)), out=group.series)
    return group


def _compressed(series: Floats) -> Floats:
    """A matrix A with AA′ = YY′, where Y is ``series``, and at most as many columns as rows."""
    if series.shape[1] <= len(series):
        return series
    products = series @ series.T
    # Residuals lack the design's dimensions, and Cholesky's method needs all.
    np.fill_diagonal(products, products.diagonal() * (1 + _ROUNDING) + np.finfo(float).tiny)
    return np.linalg.cholesky(products)


def _filled_volumes(group: SeriesGroup, timeline: Timeline) -> list[int]:
    is_filled = filled_rows(group.series, timeline)
    dof = np.count_nonzero(~is_filled) - group.columns.shape[1]
    if is_filled.any() and dof < _FEWEST_PASSED:
        raise InputError(
            f"{is_filled.sum()} of {counted(len(is_filled), 'volume')} were filled in, "
            "as by scrubbing, and too few others remain to fit the design"
        )
    return timeline.kept[is_filled].tolist()


class _Projector:
    """P, for the design ``columns`` (rows × rank). ``inverses`` holds C⁻¹ for each segment."""

    def __init__(
        self, segments: Sequence[Segment], inverses: Sequence[Floats], columns: RunColumns
    ) -> None:
        self._segments = segments
        self._inverses = inverses
        weighted = columns.with_values(self._weighted(columns.values))
        # G, where P = C⁻¹ − GG′
        self.explained = weighted.times_triangle(columns.cholesky(weighted).inverse())

    def _weighted(self, series: Floats) -> Floats:
        pairs = zip(self._segments, self._inverses, strict=True)
        return np.vstack([inverse @ series[segment.rows] for segment, inverse in pairs])

    def __matmul__(self, series: Floats) -> Floats:
        return self._weighted(series) - self.explained @ self.explained.transposed_times(series)

    def block(self, index: int) -> Floats:
        """P's block on the diagonal for one segment: rows × rows."""
        explained = self.explained.values[self._segments[index].rows]
        return self._inverses[index] - explained @ explained.T


@dataclass(frozen=True)
class _Moments:
    """For each segment, the mean of Pyy′P and its expectation P, as rows × rows."""

    observed: list[Floats]
    expected: list[Floats]
    effective_count: float


@dataclass(frozen=True)
class SharedFit:
    """The fitted covariance, and N, the effective number of series that it rests on."""

    noise: SharedNoise
    effective_count: float


class _Pooling:
    """The iterations toward the shared covariance. ``noise`` is the estimate so far."""

    def __init__(
        self, groups: Sequence[SeriesGroup], timeline: Timeline, tr: float, workers: Workers
    ) -> None:
        self._workers = workers
        self._timeline = timeline
        groups = [
            SeriesGroup(RunColumns.spanning(g.columns, timeline.runs), g.series) for g in groups
        ]
        self._few = SeriesGroup(
            groups[0].columns, groups[0].series[:, : n_checked(timeline.n_rows)].copy()
        )
        self._groups = [_regressed(group) for group in groups]
        self._count = sum(group.series.shape[1] for group in groups)
        self._segments = segments_of(timeline)
        self._span = max(segment.span for segment in self._segments)
        knots = knots_for(tr, self._span)
        n_runs = len(timeline.run_starts)
        self._narrowest_pass = min(_NARROWEST_PASS_HERTZ * tr, _NARROWEST_PASS_LIMIT)
        self._hats = hat_functions(FREQUENCIES, knots)
        self._common = np.zeros(len(knots))
        self.noise = SharedNoise(
            timeline.run_starts.tolist(),
            knots,
            np.zeros((n_runs, len(knots))),
            np.ones(timeline.n_volumes),
            np.zeros(timeline.n_volumes),
            0.0,
            [[] for _ in range(n_runs)],
            _filled_volumes(self._few, timeline),
        )
        self.effective_count = float(self._count)
        self._splits = list(map(self.noise.split, self._segments))
        self._scaled: list[Floats] = []
        self._projected: tuple[SharedNoise | None, list[_Projector]] = None, []

    def _inverse(self, segment: Segment, split: Split) -> Floats:
        """C⁻¹, with the vast variance of the stopped directions: rows × rows."""
        inverse = np.linalg.inv(split.within(self.noise.covariance(segment)))
        if split.passed is None:
            return inverse
        variances = split.variances * self.noise.spectrum(segment.run).max()
        stopped = split.stopped / variances @ split.stopped.T
        return split.passed @ inverse @ split.passed.T + stopped

    def _projectors(self) -> list[_Projector]:
        """Each group's P under the present ``noise``. They are kept until that changes."""
        if self._projected[0] is not self.noise:
            self._projected = None, []
            pairs = zip(self._segments, self._splits, strict=True)
            inverses = list(self._workers.map(lambda pair: self._inverse(*pair), pairs))
            projectors = [_Projector(self._segments, inverses, g.columns) for g in self._groups]
            self._projected = self.noise, projectors
        return self._projected[1]

    def _dof(self, projector: _Projector) -> float:
        """The residual degrees of freedom outside stop bands."""
        n_rows, rank = projector.explained.shape
        dof = float(n_rows - rank)
        for segment, split in zip(self._segments, self._splits, strict=True):
            variances = split.variances * self.noise.spectrum(segment.run).max()
            leverages = ((split.stopped.T @ projector.explained.values[segment.rows]) ** 2).sum(
                axis=1
            )
            dof -= float((1 - variances * leverages).sum())
        return max(dof, 1)

    def standardise(self) -> None:
        """Scale every series to the present model, so that none outweighs the others."""
        self._scaled = []
        for group, projector in zip(self._groups, self._projectors(), strict=True):
            energies = column_dots(group.series, projector @ group.series)
            scales = np.sqrt(self._dof(projector) / np.maximum(energies, TINY))
            self._scaled.append(_compressed(group.series * scales))

    def _moments(self) -> _Moments:
        observed: list[Floats] = [np.zeros((len(segment),) * 2) for segment in self._segments]
        expected: list[Floats] = [np.zeros((len(segment),) * 2) for segment in self._segments]
        dependence = 0.0
        for group, series, projector in zip(
            self._groups, self._scaled, self._projectors(), strict=True
        ):
            count = group.series.shape[1]
            weighted = projector @ series
            for index, segment in enumerate(self._segments):
                observed[index] += weighted[segment.rows] @ weighted[segment.rows].T / self._count
                expected[index] += projector.block(index) * (count / self._count)
            independent = effective_count(series.T @ weighted, self._dof(projector), count)
            dependence += (1 / independent - 1 / count) * (count / self._count)
        return _Moments(observed, expected, 1 / (1 / self._count + dependence))

    def _spectrum_scores(self, moments: _Moments) -> tuple[Floats, Floats]:
        """The score (runs × knots) and the information (runs × knots × knots) of N series."""
        n_runs, n_knots = self.noise.log_spectra.shape
        scores = np.zeros((n_runs, n_knots))
        informations = np.zeros((n_runs, n_knots, n_knots))
        for segment, observed, expected in zip(
            self._segments, moments.observed, moments.expected, strict=True
        ):
            spectrum = self.noise.spectrum(segment.run) * moments.effective_count / 2
            gains = self.noise.gains[segment.volumes]
            gains = np.outer(gains, gains)
            observed_power = spectrum * power_of(gains * observed, segment)
            expected_power = spectrum * power_of(gains * expected, segment)
            scores[segment.run] += (observed_power - expected_power) @ self._hats
            informations[segment.run] += self._hats.T * expected_power.clip(min=0) @ self._hats
        return scores, informations

    def _step_spectra(self, moments: _Moments) -> float:
        """One step of Fisher scoring. Returns its size at the knots that the data inform."""
        scores, informations = self._spectrum_scores(moments)
        log_spectra = self.noise.log_spectra
        n_runs, n_knots = log_spectra.shape

        # Each run's departure is eliminated first, which leaves the common spectrum's step.
        precision = np.linalg.inv(run_spread(n_knots) * (1 if n_runs > 1 else _LONE_RUN_SPREAD))
        scores -= (log_spectra - self._common) @ precision
        inverses = np.linalg.inv(informations + precision)
        penalty = roughness(n_knots)
        run_steps = (inverses @ scores[:, :, None])[:, :, 0]
        curvature = penalty + (informations @ inverses @ precision).sum(axis=0)
        gradient = precision @ (run_steps + log_spectra - self._common).sum(axis=0)
        common_step = np.linalg.solve(curvature, gradient - penalty @ self._common)
        steps = run_steps + inverses @ precision @ common_step

        # A step is a relative change of variance, which can never be below −1 however far off.
        log_spectra = log_spectra + np.log1p(steps.clip(*_SPECTRUM_STEP_RANGE))
        common = self._common + np.log1p(common_step.clip(*_SPECTRUM_STEP_RANGE))
        self._common = np.maximum(common, common.max() - _DEEPEST)
        tops = np.maximum(log_spectra.max(axis=1, keepdims=True), log_spectra.max() - _DEEPEST)
        log_spectra = np.maximum(log_spectra, tops - _DEEPEST)
        changes = np.abs(log_spectra - self.noise.log_spectra)
        self.noise = replace(self.noise, log_spectra=log_spectra)
        dofs = 2 * informations.sum(axis=2) / moments.effective_count
        return float(changes[dofs > _FEWEST_KNOT_DOF].max(initial=0))

    def converge(self, tolerance: float, with_excess: bool) -> None:
        excess_fit = ExcessFit(self._segments, self.noise)
        for _ in range(_MOST_STEPS):
            moments = self._moments()
            self.effective_count = moments.effective_count
            before = self.noise
            largest_step = self._step_spectra(moments)
            if with_excess:
                stepped, excess_step = excess_fit.step(
                    before, moments.observed, moments.expected, moments.effective_count
                )
                self.noise = replace(stepped, log_spectra=self.noise.log_spectra)
                largest_step = max(largest_step, excess_step)
            if largest_step < tolerance:
                break

    def find_stop_bands(self) -> None:
        runs = range(len(self.noise.log_spectra))
        bands = [
            stop_bands_in(self.noise.spectrum(run)[::_STOP_BAND_STRIDE], self._span) for run in runs
        ]
        # Drift columns hide much of a band that starts at zero. The data themselves show it.
        columns, data = self._few
        count = min(self.effective_count, data.shape[1])
        seen = filtered_bands(data, self._few.residuals(), columns, self._timeline, count)
        for run in runs:
            bands[run] = merged(bands[run] + [band for band in seen[run] if band[0] == 0])
            # A strong tone stands out like a narrow pass band.
            if 0.5 - sum(high - low for low, high in bands[run]) < self._narrowest_pass:
                bands[run] = []
        self._set_stop_bands(bands)
        if any(bands) and min(map(self._dof, self._projectors())) < _FEWEST_PASSED:
            self._set_stop_bands([[] for _ in runs])

    def _set_stop_bands(self, bands: list[list[Band]]) -> None:
        self.noise = replace(self.noise, stop_bands=bands)
        self._splits = list(map(self.noise.split, self._segments))


def fit_shared_noise(
    groups: Sequence[SeriesGroup], timeline: Timeline, tr: float, workers: Workers
) -> SharedFit:
    """Fit the spectra roughly, find the stop bands, and fit all. This overwrites the series."""
    pooling = _Pooling(groups, timeline, tr, workers)
    pooling.standardise()
    pooling.converge(_ROUGH, with_excess=False)
    pooling.find_stop_bands()
    pooling.standardise()
    pooling.converge(_FINE, with_excess=True)

    # Innovations then have a variance of about 1, as in an autoregression.
    noise = pooling.noise
    offset = float(SHARES @ np.log(noise.mean_spectrum()))
    noise = replace(
        noise, log_spectra=noise.log_spectra - offset, excess=noise.excess * np.exp(-offset / 2)
    )
    return SharedFit(noise, pooling.effective_count)
