"""The REML search for each voxel's (a, b).

The criterion is (n − m)·log(y′Py) + log det R + log det X′R⁻¹X. P annihilates X, so y′Py can be
taken from the least-squares residuals r, as ‖Wr‖² − ‖F′(WZ)′Wr‖². That is three operators in a
row, and on residuals of unit length single precision is enough for them.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from nipype_reml.engine.arma import correlations
from nipype_reml.engine.arrays import (
    Bools,
    Floats,
    Ints,
    chunks,
    column_dots,
    groups,
    new_tile,
    tile_width,
)
from nipype_reml.engine.basis import Basis
from nipype_reml.engine.design import Design
from nipype_reml.engine.grid import Grid
from nipype_reml.engine.memo import Memo
from nipype_reml.engine.operators import Chains, Operator, multiplier
from nipype_reml.engine.series import Series, noiseless
from nipype_reml.engine.threads import Workers
from nipype_reml.engine.timeline import Timeline
from nipype_reml.engine.whitening import SharedSolver, Whitener, band_factor

_TILES_PER_TASK = 8


def grid_factor(grid: Grid, point: int, timeline: Timeline) -> Floats | None:
    a, b = grid.points[point].tolist()
    return band_factor(correlations(a, b, grid.corcut), timeline)


def coarse_factors(grid: Grid, timeline: Timeline) -> dict[int, Floats]:
    """The Cholesky factors of the search's first level, which every voxel goes through."""
    points = np.flatnonzero(grid.on_stride(grid.strides[0])).tolist()
    factors = {point: grid_factor(grid, point, timeline) for point in points}
    return {point: band for point, band in factors.items() if band is not None}


@dataclass(frozen=True)
class _Candidate:
    """One grid point's operators, for one slice's design."""

    point: int
    chain: tuple[Operator, Operator, Operator]
    penalty: float


@dataclass(frozen=True)
class _Trial:
    """Some voxels of one slice, and the points to try in them."""

    voxels: Ints
    basis: Basis
    analysis: Operator
    points: Ints
    chains: Chains
    penalties: Floats


class Scanner:
    """Searches a grid under one design. It keeps recent factors, so reuse it for more voxels."""

    def __init__(
        self,
        design: Design,
        grid: Grid,
        *,
        exhaustive: bool = False,
        factors: Mapping[int, Floats] | None = None,
        cache_bytes: int = 64 << 20,
    ) -> None:
        self.design = design
        self.grid = grid
        self._strides = [1] if exhaustive else grid.strides
        self._factors = factors or {}
        self._whiteners: Memo[tuple[Whitener, Operator] | None] = Memo(
            lambda pair: 3 * pair[1].nbytes if pair else 0,
            cache_bytes // 2 if design.n_slices > 1 else 0,
        )
        self._candidates: Memo[_Candidate | None] = Memo(
            lambda found: sum(link.nbytes for link in found.chain) if found else 0,
            cache_bytes // 4 if design.n_slices > 1 else cache_bytes,
        )
        typical_bytes = 4 * design.timeline.n_rows * (50 + min(design.n_columns, 100))
        self._points_at_once = int(np.clip(cache_bytes // (2 * typical_bytes), 4, 128))

    def _whitener(self, point: int) -> tuple[Whitener, Operator] | None:
        band = self._factors.get(point)
        if band is None and (band := grid_factor(self.grid, point, self.design.timeline)) is None:
            return None
        whitener = Whitener.of(band)
        return whitener, whitener.operator.astype(np.float32)

    def _candidate(self, basis: Basis, point: int) -> _Candidate | None:
        def build() -> _Candidate | None:
            if not (pair := self._whiteners.get(point, partial(self._whitener, point))):
                return None  # truncation left R indefinite here
            solver = SharedSolver(pair[0], basis)
            transposed = multiplier(solver.whitened_basis.T, np.float32)
            chain = pair[1], transposed, multiplier(solver.root.T, np.float32)
            return _Candidate(point, chain, solver.penalty)

        return self._candidates.get((basis, point), build)

    def _trials(
        self, basis: Basis, analysis: Operator, voxels: Ints, points: Ints
    ) -> Iterator[_Trial]:
        task_size = _TILES_PER_TASK * tile_width(self.design.timeline.n_rows)
        for some_points in chunks(points, self._points_at_once):
            built = (self._candidate(basis, point) for point in some_points.tolist())
            if not (candidates := [candidate for candidate in built if candidate]):
                continue
            usable = np.array([candidate.point for candidate in candidates])
            chains = Chains([candidate.chain for candidate in candidates])
            penalties = np.array([[candidate.penalty] for candidate in candidates])
            for some_voxels in chunks(voxels, task_size):
                yield _Trial(some_voxels, basis, analysis, usable, chains, penalties)

    def _best_of(self, series: Series, check: bool, trial: _Trial) -> tuple[Ints, Ints, Floats]:
        """The trial's voxels, with the first of the best points in each, and its criterion."""
        kept, basis = self.design.timeline.kept, trial.basis
        criteria = []
        for voxels in chunks(trial.voxels, tile_width(len(kept))):
            data = series.tile(voxels, kept)
            residuals = basis.synthesis @ (trial.analysis @ data)
            np.subtract(data, residuals, out=residuals)
            energy = column_dots(residuals, residuals)
            silent = noiseless(data, energy) if check else energy == 0
            unit = new_tile(*data.shape, np.float32)
            np.multiply(residuals, np.where(silent, 1, energy) ** -0.5, out=unit, casting="unsafe")
            whitened, _, explained = trial.chains.energies(unit).transpose(1, 0, 2)
            criterion = basis.dof * np.log(np.maximum(whitened - explained, 1e-30))
            criterion[:, silent] = np.inf
            criteria.append((criterion + trial.penalties)[:, : len(voxels)])
        table = np.hstack(criteria)
        return trial.voxels, trial.points[table.argmin(axis=0)], table.min(axis=0)

    def scan(
        self, series: Series, voxels: Ints, slices: Ints, workers: Workers
    ) -> tuple[Floats, Bools]:
        """(a, b) for every series, and whether it has noise to model. Only ``voxels`` are read.

        ``slices`` says which of the design's matrices each series takes.
        """
        grid = self.grid
        best, score = np.full(len(series), grid.origin), np.full(len(series), np.inf)
        others = np.flatnonzero(grid.on_stride(self._strides[0]))
        first_level = np.concatenate([[grid.origin], others[others != grid.origin]])
        analyses = [multiplier(np.linalg.pinv(basis.columns)) for basis in self.design.bases]

        def trials(level: int, members: Ints) -> Iterator[_Trial]:
            for group in groups(slices[members], best[members]):
                one, stride = members[group[0]], self._strides[level]
                points = grid.around(best[one], stride) if level else first_level
                basis, analysis = self.design.bases[slices[one]], analyses[slices[one]]
                yield from self._trials(basis, analysis, members[group], points)

        for level in range(len(self._strides)):
            members = voxels[np.isfinite(score[voxels])] if level else voxels
            rounds = 1 if level else -(-len(first_level) // self._points_at_once)
            work = partial(self._best_of, series, level == 0)
            for tried, points, criteria in workers.map(work, trials(level, members)):
                better = criteria < score[tried]
                best[tried[better]], score[tried[better]] = points[better], criteria[better]
                workers.progress("scan", len(tried) / (len(members) * len(self._strides) * rounds))
        return grid.points[best], np.isfinite(score)
