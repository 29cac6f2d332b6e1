"""The REML search for each voxel's (a, b).

It goes by levels, as 3dREMLfit's does: a coarse lattice, and then ever finer ones around the best
point so far. The first two levels are screened. Any others try every point.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks, groups
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Residuals, Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.calls import scaled_singles
from nipype_reml.engine.native.operators import Chains
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.arma.correlation import Arma11, correlations
from nipype_reml.engine.noise.arma.criterion import Criterion
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.arma.screen import MIN_DOF
from nipype_reml.engine.noise.arma.screened_search import LEVELS, ScreenedSearch
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import NoiseSample
from nipype_reml.engine.noise.whitening import band_factor
from nipype_reml.engine.threads import Workers

_TILES_PER_TASK = 4


def coarse_factors(grid: Grid, timeline: Timeline) -> dict[int, Floats]:
    """R's banded Cholesky factors, by grid point, for the first level, which all voxels need."""
    factors = {}
    for point in np.flatnonzero(grid.on_stride(grid.strides[0])).tolist():
        factors[point] = band_factor(correlations(*grid.pair(point), grid.corcut), timeline)
    return {point: band for point, band in factors.items() if band is not None}


@dataclass(frozen=True)
class _Trial:
    """Some voxels of one slice, and the points to try in them."""

    voxels: Ints
    basis: Basis
    points: Ints
    chains: Chains
    weights: Floats


class Scanner:
    """Searches a grid under one design. It keeps recent factors, so reuse it for more voxels.

    With ``screened`` false, the search tries every point of every level.
    """

    def __init__(
        self,
        design: Design,
        grid: Grid,
        *,
        exhaustive: bool = False,
        screened: bool = True,
        restricted: bool = True,
        factors: Mapping[int, Floats] | None = None,
        cache_bytes: int = 64 << 20,
    ) -> None:
        self.design = design
        self.grid = grid
        by_levels = grid.family == "arma11" and not exhaustive
        self._strides = grid.strides if by_levels else [1]
        self._is_screened = screened and by_levels and design.dof >= MIN_DOF
        self._screened_search: ScreenedSearch | None = None
        self.model = Arma11(grid.corcut, restricted, cache_bytes // 3)
        by_pair = {grid.pair(point): band for point, band in (factors or {}).items()}
        self._criterion = Criterion(design, self.model, by_pair, 2 * cache_bytes // 3)
        self._cache_bytes = cache_bytes
        self._block_bytes = cache_bytes // 3

    def _trials(self, slice_index: int, voxels: Ints, points: Ints) -> Iterator[_Trial]:
        task_size = _TILES_PER_TASK * tile_width(self.design.timeline.n_rows)
        for some_points in chunks(points, self._criterion.chains_at_once):
            candidates = {}
            for point in some_points.tolist():
                if candidate := self._criterion.candidate(self.grid.pair(point), slice_index):
                    candidates[point] = candidate
            if not candidates:
                continue
            usable = np.array(list(candidates))
            chains = Chains([candidate.chain for candidate in candidates.values()])
            weights = np.array([[candidate.weight] for candidate in candidates.values()])
            for some_voxels in chunks(voxels, task_size):
                yield _Trial(some_voxels, self.design.bases[slice_index], usable, chains, weights)

    def _best_of(self, series: Series, check: bool, trial: _Trial) -> tuple[Ints, Ints, Floats]:
        """The trial's voxels, the best point in each (the first, in a tie), and its score."""
        kept = self.design.timeline.kept
        basis = trial.basis
        criteria = []
        for voxels in chunks(trial.voxels, tile_width(len(kept))):
            residuals = Residuals(series, voxels, kept, basis, basis.analysis.__matmul__)
            noiseless = residuals.noiseless() if check else residuals.energy == 0
            unit = scaled_singles(residuals.tile, np.where(noiseless, 1, residuals.energy) ** -0.5)
            whitened, _, explained = trial.chains.energies(unit).transpose(1, 0, 2)
            criterion = (whitened - explained) * trial.weights
            criterion[:, noiseless] = np.inf
            criteria.append(criterion[:, : len(voxels)])
        table = np.hstack(criteria)
        return trial.voxels, trial.points[table.argmin(axis=0)], table.min(axis=0)

    def _fit_screen(self, workers: Workers) -> ScreenedSearch | None:
        """The screened search, if there is one. It needs no data, and is built only once."""
        if self._is_screened and self._screened_search is None:
            self._screened_search = ScreenedSearch(self._criterion, self.grid, workers)
            if self._criterion.has_overflowed and len(self._strides) == LEVELS:
                # Each block will build the operators again, so larger blocks use the room better.
                self._criterion.start_cache(self._cache_bytes // 10)
                self._block_bytes = 9 * self._cache_bytes // 10
        return self._screened_search

    def _screened_levels(
        self, search: ScreenedSearch, series: Series, voxels: Ints, slices: Ints, workers: Workers
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        blocks = search.blocks(voxels, slices, self._block_bytes, workers.jobs)
        outcomes = workers.map(partial(search.search, series, slices), blocks)
        for block, outcome in zip(blocks, outcomes, strict=True):
            workers.progress("scan", len(block) / len(voxels) * LEVELS / len(self._strides))
            yield outcome

    def scan(
        self, series: Series, voxels: Ints, slices: Ints, workers: Workers
    ) -> tuple[Floats, Bools]:
        """Search the ``voxels`` of ``series``. ``slices`` picks each series' design matrix.

        Returns (a, b) as len(series) × 2, and whether each series has noise to model. A series that
        is not among the ``voxels`` is not read, and gets (0, 0).
        """
        grid = self.grid
        best = np.full(len(series), grid.origin)
        score = np.full(len(series), np.inf)  # and so it stays where there is no noise
        levels_done = 0
        search = self._fit_screen(workers) if len(voxels) else None
        if search:
            outcomes = self._screened_levels(search, series, voxels, slices, workers)
            for noisy, points, scores in outcomes:
                best[noisy] = points
                score[noisy] = scores
            levels_done = LEVELS
        first_level = grid.first_level(self._strides[0])

        def trials(level: int, members: Ints) -> Iterator[_Trial]:
            for group in groups(slices[members], best[members]):
                voxel = members[group[0]]
                points = grid.around(best[voxel], self._strides[level]) if level else first_level
                yield from self._trials(slices[voxel], members[group], points)

        for level in range(levels_done, len(self._strides)):
            members = voxels[np.isfinite(score[voxels])] if level else voxels
            rounds = 1 if level else -(-len(first_level) // self._criterion.chains_at_once)
            work = partial(self._best_of, series, level == 0)
            for tried, points, criteria in workers.map(work, trials(level, members)):
                better = criteria < score[tried]
                best[tried[better]] = points[better]
                score[tried[better]] = criteria[better]
                workers.progress("scan", len(tried) / (len(members) * len(self._strides) * rounds))
        return grid.points[best], score != np.inf


def estimate(sample: NoiseSample, method: Method) -> tuple[Noise, Bools]:
    """Each voxel's ARMA noise, by the grid search, and whether it has noise to model."""
    scanner = Scanner(
        sample.design,
        method.grid,
        exhaustive=method.exhaustive,
        restricted=method.restricted,
        factors=method.factors,
        cache_bytes=sample.cache_bytes,
    )
    ab = np.zeros((len(sample), 2))
    has_noise = np.zeros(len(sample), bool)
    for span in sample.spans:
        voxels = np.flatnonzero(sample.usable[span])
        workers = sample.workers.part((span.stop - span.start) / len(sample))
        ab[span], has_noise[span] = scanner.scan(
            sample.load(span), voxels, sample.slices[span], workers
        )
    if not method.refine:
        return Noise(scanner.model, ab), has_noise
    # Imported late, so that the default fit does not load the Kalman filter's modules.
    from nipype_reml.engine.noise.arma.refine import refine

    return refine(sample, ab, has_noise, method.grid, method.restricted), has_noise
