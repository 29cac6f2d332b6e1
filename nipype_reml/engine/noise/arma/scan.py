"""The REML search for each voxel's (a, b).

The criterion is (n − m)·log(y′Py) + log det R + log det X′R⁻¹X. P annihilates X, so y′Py can be
taken from the least-squares residuals r, as ‖Wr‖² − ‖F′(WZ)′Wr‖². That is three operators in a
row, and on residuals of unit length single precision is enough for them.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks, groups
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Residuals, Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.memo import Memo
from nipype_reml.engine.native.calls import scaled_singles
from nipype_reml.engine.native.operators import Chains, Operator, multiplier
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.arma.correlation import Arma11, correlations
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.sample import Sample
from nipype_reml.engine.noise.whitening import SharedSolver, band_factor
from nipype_reml.engine.threads import Workers

_TILES_PER_TASK = 8


def coarse_factors(grid: Grid, timeline: Timeline) -> dict[int, Floats]:
    """The Cholesky factors of the search's first level, which every voxel goes through."""
    factors = {}
    for point in np.flatnonzero(grid.on_stride(grid.strides[0])).tolist():
        a, b = grid.points[point].tolist()
        factors[point] = band_factor(correlations(a, b, grid.corcut), timeline)
    return {point: band for point, band in factors.items() if band is not None}


@dataclass(frozen=True)
class _Candidate:
    """One grid point's operators, for one slice's design."""

    point: int
    chain: tuple[Operator, Operator, Operator]
    weight: float  # ranks points by y′Py·weight, as the criterion does, with no logarithm


@dataclass(frozen=True)
class _Trial:
    """Some voxels of one slice, and the points to try in them."""

    voxels: Ints
    basis: Basis
    points: Ints
    chains: Chains
    weights: Floats


class Scanner:
    """Searches a grid under one design. It keeps recent factors, so reuse it for more voxels."""

    def __init__(
        self,
        design: Design,
        grid: Grid,
        *,
        exhaustive: bool = False,
        restricted: bool = True,
        factors: Mapping[int, Floats] | None = None,
        cache_bytes: int = 64 << 20,
    ) -> None:
        self.design = design
        self.grid = grid
        self._strides = [1] if exhaustive or grid.family != "arma11" else grid.strides
        self._factors = factors or {}
        self.model = Arma11(grid.corcut, restricted, cache_bytes // 3)
        # With slice-wise columns, a slice's candidates are not needed again once it is done.
        self._candidates: Memo[_Candidate | None] = Memo(
            lambda candidate: sum(link.nbytes for link in candidate.chain) if candidate else 0,
            cache_bytes // 6 if design.n_slices > 1 else 2 * cache_bytes // 3,
        )
        typical_bytes = 4 * design.timeline.n_rows * (50 + min(design.n_columns, 100))
        self._points_at_once = int(np.clip(cache_bytes // (2 * typical_bytes), 4, 128))

    def _candidate(self, basis: Basis, point: int) -> _Candidate | None:
        def build() -> _Candidate | None:
            a, b = self.grid.points[point].tolist()
            whitener = self.model.whitener(a, b, self.design.timeline, self._factors.get(point))
            if whitener is None:
                return None
            solver = SharedSolver(whitener, basis)
            transposed = multiplier(basis.aligned(solver.whitened_basis.T), np.float32)
            triangle = multiplier(basis.aligned(solver.root).T, np.float32)
            count, penalty = self.model.criterion_terms(solver, basis)
            if self.model.restricted:
                penalty -= basis.log_scale  # the same at every point, and it could overflow
            weight = math.exp(penalty / count)
            return _Candidate(point, (whitener.single, transposed, triangle), weight)

        return self._candidates.get((basis, point), build)

    def _trials(self, basis: Basis, voxels: Ints, points: Ints) -> Iterator[_Trial]:
        task_size = _TILES_PER_TASK * tile_width(self.design.timeline.n_rows)
        for some_points in chunks(points, self._points_at_once):
            built = (self._candidate(basis, point) for point in some_points.tolist())
            candidates = [candidate for candidate in built if candidate]
            if not candidates:
                continue
            usable = np.array([candidate.point for candidate in candidates])
            chains = Chains([candidate.chain for candidate in candidates])
            weights = np.array([[candidate.weight] for candidate in candidates])
            for some_voxels in chunks(voxels, task_size):
                yield _Trial(some_voxels, basis, usable, chains, weights)

    def _best_of(self, series: Series, check: bool, trial: _Trial) -> tuple[Ints, Ints, Floats]:
        """The trial's voxels, with the first of the best points in each, and its score."""
        kept = self.design.timeline.kept
        basis = trial.basis
        criteria = []
        for voxels in chunks(trial.voxels, tile_width(len(kept))):
            residuals = Residuals(series, voxels, kept, basis, basis.analysis.__matmul__)
            silent = residuals.noiseless() if check else residuals.energy == 0
            unit = scaled_singles(residuals.tile, np.where(silent, 1, residuals.energy) ** -0.5)
            whitened, _, explained = trial.chains.energies(unit).transpose(1, 0, 2)
            criterion = (whitened - explained) * trial.weights
            criterion[:, silent] = np.inf
            criteria.append(criterion[:, : len(voxels)])
        table = np.hstack(criteria)
        return trial.voxels, trial.points[table.argmin(axis=0)], table.min(axis=0)

    def scan(
        self, series: Series, voxels: Ints, slices: Ints, workers: Workers
    ) -> tuple[Floats, Bools]:
        """(a, b) for every series, and whether it has noise to model. Only ``voxels`` are read.

        ``slices`` says which of the design's matrices each series takes.
        """
        grid = self.grid
        best = np.full(len(series), grid.origin)
        score = np.full(len(series), np.inf)
        others = np.flatnonzero(grid.on_stride(self._strides[0]))
        first_level = np.concatenate([[grid.origin], others[others != grid.origin]])

        def trials(level: int, members: Ints) -> Iterator[_Trial]:
            for group in groups(slices[members], best[members]):
                voxel = members[group[0]]
                points = grid.around(best[voxel], self._strides[level]) if level else first_level
                basis = self.design.bases[slices[voxel]]
                yield from self._trials(basis, members[group], points)

        for level in range(len(self._strides)):
            members = voxels[np.isfinite(score[voxels])] if level else voxels
            rounds = 1 if level else -(-len(first_level) // self._points_at_once)
            work = partial(self._best_of, series, level == 0)
            for tried, points, criteria in workers.map(work, trials(level, members)):
                better = criteria < score[tried]
                best[tried[better]] = points[better]
                score[tried[better]] = criteria[better]
                workers.progress("scan", len(tried) / (len(members) * len(self._strides) * rounds))
        return grid.points[best], np.isfinite(score)


def estimate(sample: Sample, method: Method) -> tuple[Noise, Bools]:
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
    from nipype_reml.engine.noise.arma.refine import refine

    return refine(sample, ab, has_noise, method.grid, method.restricted), has_noise
