"""The noise model of ``-noise auto``: a shared covariance, and each voxel's departure from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, chunks
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.memo import Memo, one_each
from nipype_reml.engine.native.calls import scaled_singles
from nipype_reml.engine.native.tiles import as_tile, new_tile, tile_width
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.auto.components import (
    STOPPED,
    ComponentDesign,
    Components,
    components_of,
)
from nipype_reml.engine.noise.auto.shared import SharedNoise
from nipype_reml.engine.noise.auto.spectra import (
    FREQUENCIES,
    autocovariances,
    band_centres,
    hat_functions,
)
from nipype_reml.engine.noise.auto.uncertainty import Corrections, Uncertainty
from nipype_reml.engine.noise.autoregressive.process import levinson
from nipype_reml.engine.noise.findings import NoiseFindings
from nipype_reml.engine.noise.model import NoiseModel
from nipype_reml.engine.noise.segments import segments_of
from nipype_reml.engine.noise.voxel_gram import VoxelGram, voxel_batches
from nipype_reml.errors import InputError, log

MAX_LEVEL = 20.0
_MAP_FLOOR = (
    1e-4  # of the spectrum's top; it keeps filtered data's partial autocorrelations below 1
)
DESIGNS_KEPT = 4  # voxels come slice by slice
_VOXELS_AT_ONCE = 2048
_LONGEST_IN_DOUBLE = 500  # volumes of a segment. Up to that, a fit gains little in single precision
_GRAM_SPARSITY = 10  # about one entry in this many lies in the envelope


class Decomposition:
    """The components of any design, under one shared covariance. Recent ones are kept."""

    def __init__(self, noise: SharedNoise, band_edges: Floats) -> None:
        self.noise = noise
        self.band_edges = band_edges
        self.n_bands = len(band_edges) - 1 + bool(noise.excess.any())
        self._components: Memo[list[Components]] = Memo(one_each, 1)
        self._designs: Memo[ComponentDesign] = Memo(one_each, DESIGNS_KEPT)

    def _components_of(self, timeline: Timeline) -> list[Components]:
        noise = self.noise
        if not noise.is_for(timeline):
            log.warning(
                "the noise was estimated from runs of other lengths: its spectrum is used, "
                "but not its noise level for each run or its weight for each volume"
            )
            noise = noise.averaged_for(timeline)
        return [components_of(noise, segment, self.band_edges) for segment in segments_of(timeline)]

    def design(self, basis: Basis, timeline: Timeline) -> ComponentDesign:
        def build() -> ComponentDesign:
            components = self._components.get(timeline, lambda: self._components_of(timeline))
            return ComponentDesign(components, basis, self.n_bands, len(self.band_edges) - 1)

        return self._designs.get((basis, timeline), build)


class BandSolver:
    """A `RotatingSolver` for a tile of voxels, each with its own variance in each band and run.

    Parameters
    ----------
    design : ComponentDesign
    band_levels : ndarray, shape (bands, voxels)
    run_levels : ndarray, shape (runs, voxels)
        A component's log variance is the sum of those of its band and its run.
    inflation : callable
        Gives `Corrections.inflation`, which only tests need.
    """

    def __init__(
        self,
        design: ComponentDesign,
        band_levels: Floats,
        run_levels: Floats,
        inflation: Callable[[], Floats],
    ) -> None:
        self._inflation = inflation
        count = band_levels.shape[1]
        self._design = design
        self._gram = VoxelGram(design.basis.rank, count, design.envelope)
        self._weights = []
        log_det = np.zeros(self._gram.width)
        for part in design.segments:
            components = part.components
            levels = as_tile(band_levels[components.bands] + run_levels[components.segment.run])
            levels[components.bands == STOPPED] = 0
            weights = as_tile(np.exp(-levels))
            entries, to_entries = part.band_grams
            self._gram.add(*entries, to_entries @ weights)
            self._weights.append(weights)
            log_det += components.log_det + (components.counts[:, None] * levels).sum(axis=0)
        self.log_det = log_det[:count]
        self.design_term = self._gram.factor() + design.basis.log_scale

    def _whitened(self, components: list[Floats]) -> Floats:
        """Each segment's components over their standard deviations, as components × voxels."""
        whitened = new_tile(len(self._design.labels), self._gram.width)
        for part, values, weights in zip(
            self._design.segments, components, self._weights, strict=True
        ):
            roots = np.sqrt(weights).take(part.components.places, axis=0, mode="clip")
            np.multiply(values, roots, out=whitened[part.components.segment.rows])
        return whitened

    def _components(self, tile: Floats) -> list[Floats]:
        parts = [part.components for part in self._design.segments]
        return [part.analysis @ tile[part.segment.rows] for part in parts]

    def regress(self, tile: Floats) -> tuple[Floats, Floats]:
        """(Z′R⁻¹Z)⁻¹Z′R⁻¹y (rank × voxels), and the whitened residuals (components × voxels)."""
        if max(len(part.columns) for part in self._design.segments) <= _LONGEST_IN_DOUBLE:
            return self._regress_components(self._components(tile))
        # Rotating is most of the work. Least-squares residuals of unit length are safe to rotate in
        # single precision, and their fit is what generalised least squares adds.
        basis = self._design.basis
        least_squares = basis.analysis @ tile
        residuals = as_tile(tile)
        energy = basis.removal.add_to(residuals, least_squares)
        lengths = np.sqrt(np.where(energy > 0, energy, 1))
        units = scaled_singles(residuals, 1 / lengths)
        components = []
        for part in self._design.segments:
            rotated = part.components.single_analysis @ units[part.components.segment.rows]
            components.append(np.multiply(rotated, lengths, out=new_tile(*rotated.shape)))
        coefficients, whitened = self._regress_components(components)
        coefficients += least_squares
        return coefficients, whitened

    def _regress_components(self, components: list[Floats]) -> tuple[Floats, Floats]:
        """`regress`, for each segment's components. It overwrites them."""
        segments = self._design.segments
        sums = as_tile(np.zeros((self._design.basis.rank, self._gram.width)))
        for part, values, weights in zip(segments, components, self._weights, strict=True):
            weighted = weights.take(part.components.places, axis=0, mode="clip")
            weighted *= values
            sums[part.used] += part.transposed @ weighted
        coefficients = self._gram.solve(sums)
        for part, values in zip(segments, components, strict=True):
            part.removal.add_to(values, coefficients[part.used])
        return coefficients, self._whitened(components)

    def in_time(self, rotated: Floats) -> Floats:
        return self._design.in_time(rotated)

    def whiten(self, tile: Floats) -> Floats:
        """Each column of the tile, whitened by its voxel's covariance."""
        return self.in_time(self._whitened(self._components(tile)))

    def coefficients(self, tile: Floats) -> Floats:
        return self.regress(tile)[0]

    def times_root(self, rows: Floats) -> Floats:
        """``rows`` (k × rank) times a root of the corrected covariance: voxels × k × rank."""
        return self._gram.times_root(rows @ self._inflation())


class Spectral(NoiseModel):
    """The shared covariance, with each voxel's variance rescaled in each band and each run.

    A voxel's parameters are the logs of those factors: θ for the bands, and then φ for the runs.
    ``shared_noise``, ``uncertainty`` and ``findings`` are the JSON forms of their classes.
    ``order`` is the number of partial autocorrelations that describe a voxel in the maps.
    """

    name = "spectral"
    shared = False
    rotates = True

    def __init__(
        self,
        shared_noise: dict[str, Any],
        band_edges: list[float],
        uncertainty: dict[str, Any],
        findings: dict[str, Any],
        order: int,
    ) -> None:
        self._settings = {
            "shared_noise": shared_noise,
            "band_edges": band_edges,
            "uncertainty": uncertainty,
            "findings": findings,
            "order": order,
        }
        self.decomposition = Decomposition(
            SharedNoise.from_json(shared_noise), np.array(band_edges, float)
        )
        self.findings = NoiseFindings.from_json(findings)
        self._uncertainty = Uncertainty.from_json(uncertainty)
        self._order = order
        self._corrections: Memo[Corrections] = Memo(one_each, DESIGNS_KEPT)

    def settings(self) -> dict[str, Any]:
        return self._settings

    @cached_property
    def _band_autocovariances(self) -> Floats:
        """What each band adds to the covariance at lags 0 to ``order``: lags × bands."""
        edges = self.decomposition.band_edges
        is_in_band = np.searchsorted(edges[1:-1], FREQUENCIES) == np.arange(len(edges) - 1)[:, None]
        spectrum = self.decomposition.noise.mean_spectrum()
        spectrum = np.maximum(spectrum, _MAP_FLOOR * spectrum.max())
        return autocovariances(is_in_band * spectrum)[:, : self._order + 1].T.copy()

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        return self.first_maps(parameters, self._order)

    def first_maps(self, parameters: Floats, count: int) -> dict[str, Floats]:
        by_band = self._band_autocovariances[: count + 1]
        partials = np.empty((len(by_band) - 1, len(parameters)), np.float32)
        for voxels in chunks(np.arange(len(parameters)), _VOXELS_AT_ONCE):
            covariances = by_band @ np.exp(parameters[voxels, : by_band.shape[1]]).T
            partials[:, voxels] = levinson(covariances[1:] / covariances[0])
        return {f"pacf{lag}": values for lag, values in enumerate(partials, 1)}

    def further_maps(self, parameters: Floats) -> dict[str, Floats]:
        decomposition = self.decomposition
        labels = [f"band{number}" for number in range(1, len(decomposition.band_edges))]
        if decomposition.n_bands > len(labels):
            labels.append("excess")
        n_runs = len(decomposition.noise.run_starts)
        labels += [f"run{number}" for number in range(1, n_runs + 1)]
        return dict(zip(labels, parameters.T, strict=True))

    def check(self, parameters: Floats) -> None:
        n_parameters = self.decomposition.n_bands + len(self.decomposition.noise.run_starts)
        if parameters.shape[1] != n_parameters or not np.abs(parameters).max() <= MAX_LEVEL:
            raise InputError(f"it must hold {n_parameters} log variances within ±{MAX_LEVEL:g}")

    def describe(self, parameters: Floats, grid: Grid | None) -> str:
        return (
            "a smooth spectrum for each run, fitted to all voxels by restricted maximum "
            "likelihood, with each voxel's departure from it shrunk by empirical Bayes, and with "
            "standard errors and degrees of freedom corrected for the uncertainty that remained"
        )

    def batches(self, parameters: Floats, design: Design) -> list[Ints]:
        # A voxel's Gram matrix may take more of the cache than its series.
        size = max(design.timeline.n_rows, design.n_columns**2 // _GRAM_SPARSITY)
        return voxel_batches(len(parameters), tile_width(size))

    def _corrections_for(self, basis: Basis, timeline: Timeline) -> Corrections:
        def build() -> Corrections:
            design = self.decomposition.design(basis, timeline)
            noise = self.decomposition.noise
            hats = hat_functions(band_centres(self.decomposition.band_edges), noise.knots)
            hats = np.pad(hats, [(0, design.n_bands - len(hats)), (0, 0)])
            uncertainty = self._uncertainty
            if not noise.is_for(timeline):
                uncertainty = replace(uncertainty, run_variances=np.zeros(len(timeline.run_starts)))
            return Corrections(design, uncertainty, hats)

        return self._corrections.get((basis, timeline), build)

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> BandSolver:
        design = self.decomposition.design(basis, timeline)
        band_levels, run_levels = np.split(parameters.T, [design.n_bands])
        if not self.decomposition.noise.is_for(timeline):
            run_levels = np.zeros((len(timeline.run_starts), len(parameters)))
        return BandSolver(
            design,
            band_levels,
            run_levels,
            lambda: self._corrections_for(basis, timeline).inflation,
        )

    def without_inflation(self, rows: Floats, basis: Basis, timeline: Timeline) -> Floats:
        return np.linalg.solve(self._corrections_for(basis, timeline).inflation.T, rows.T).T

    def lost_dof(self, basis: Basis, timeline: Timeline) -> int:
        stopped_dof = round(self.decomposition.design(basis, timeline).stopped_dof)
        if stopped_dof >= basis.dof:
            raise InputError(
                "the temporal filtering of the data and the design together "
                "leave no degrees of freedom"
            )
        return stopped_dof

    def dof_rule(self, basis: Basis, timeline: Timeline, dof: int) -> Callable[[Floats], float]:
        corrections = self._corrections_for(basis, timeline)

        def rule(rows: Floats) -> float:
            return float(np.clip(round(corrections.dof(rows @ basis.to_beta), 1), 1, dof))

        return rule
