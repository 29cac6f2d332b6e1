"""Generalised least squares where every voxel has its own variance in each band and each run."""

from collections.abc import Callable

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.native.tiles import PANEL, as_tile, new_tile
from nipype_reml.engine.noise.auto.components import STOPPED, ComponentDesign
from nipype_reml.engine.noise.voxel_gram import VoxelGram


class BandSolver:
    """A `Solver` for up to PANEL voxels.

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
        self._gram = VoxelGram(design.basis.rank, count)
        self._weights = []
        log_det = np.zeros(PANEL)
        for part in design.segments:
            components = part.components
            levels = as_tile(band_levels[components.bands] + run_levels[components.segment.run])
            levels[components.bands == STOPPED] = 0
            weights = as_tile(np.exp(-levels))
            entries, to_entries = part.band_grams
            self._gram.matrices[(*entries, slice(PANEL))] += to_entries @ weights
            self._weights.append(weights)
            log_det += components.log_det + (components.counts[:, None] * levels).sum(axis=0)
        self.log_det = log_det[:count]
        self.design_term = self._gram.factor() + design.basis.log_scale

    def _weighted(self, tile: Floats, power: float) -> list[Floats]:
        """Each segment's components, times their weights to this power."""
        analysed = self._design.analyse(tile)
        for part, values, weights in zip(
            self._design.segments, analysed, self._weights, strict=True
        ):
            values *= (weights**power)[part.components.places]
        return analysed

    def whiten(self, tile: Floats) -> Floats:
        """Each column of a tile, PANEL wide, whitened by its voxel's covariance."""
        whitened = new_tile(*tile.shape)
        for part, values in zip(self._design.segments, self._weighted(tile, 0.5), strict=True):
            whitened[part.components.segment.rows] = part.components.to_time @ values
        return whitened

    def coefficients(self, tile: Floats) -> Floats:
        """(Z′R⁻¹Z)⁻¹Z′R⁻¹y for each column y of the tile: rank × PANEL."""
        return self._gram.solve(self._design.projections(self._weighted(tile, 1)))

    def times_root(self, rows: Floats) -> Floats:
        """``rows`` (k × rank) times a root of the corrected covariance: voxels × k × rank."""
        return self._gram.times_root(rows @ self._inflation())
