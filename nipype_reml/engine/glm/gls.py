"""The final fit: generalised least squares in double precision, under each voxel's noise."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks, column_dots
from nipype_reml.engine.glm.basis import COLLINEAR, Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Residuals, Series
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.model import Noise, NoiseModel, Solver
from nipype_reml.engine.stats.diagnostics import LjungBox
from nipype_reml.engine.threads import Workers

SERIES_KINDS = ("fitts", "errts", "wherr")
_TILES_PER_TASK = 2


@dataclass(frozen=True, eq=False)
class VoxelRegressor(Series):
    """A column that differs from voxel to voxel. ``fallback`` stands in where it is constant."""

    fallback: Floats | None = None
    demean: bool = True

    def tile(self, voxels: Ints, volumes: Ints) -> Floats:
        tile = super().tile(voxels, volumes)
        if self.fallback is not None and (tile[0] == tile[-1]).any():
            tile[:, (tile == tile[0]).all(axis=0)] = self.fallback[volumes, None]
        if self.demean:
            tile -= tile.mean(axis=0)
        return tile


@dataclass(frozen=True)
class Estimates:
    """The fit of some voxels.

    A row of ``records`` holds the m betas, then those of the k voxel-wise regressors, then k
    vectors u of length m that widen the covariance to σ²·((X′R⁻¹X)⁻¹ + Σ uu′).
    ``sigma`` is 0 where there is no noise. ``series`` are volumes × voxels.
    ``redundant`` marks voxels where a voxel-wise regressor added nothing to the design.
    """

    voxels: Ints
    records: Floats
    sigma: Floats
    criterion: Floats
    ljung_box: Floats
    redundant: Bools
    series: dict[str, Floats]


def record_length(n_columns: int, n_voxelwise: int) -> int:
    return n_columns + n_voxelwise * (1 + n_columns)


@dataclass
class _Regression:
    """A tile of series, and what is left of it after the columns removed so far."""

    beta: Floats
    residuals: Floats
    whitened: Floats

    @classmethod
    def of(cls, residuals: Residuals, basis: Basis, solver: Solver) -> "_Regression":
        tile = residuals.tile
        return cls(basis.beta @ residuals.coefficients, tile, solver.whiten(tile))

    def add_betas(self, betas: Floats) -> None:
        self.beta = np.vstack([self.beta, betas])

    def scale(self, factors: Floats) -> None:
        for part in (self.beta, self.residuals, self.whitened):
            part *= factors

    def remove(self, unit: "_Regression") -> None:
        """Regress out a column whose whitened residual has unit length."""
        amount = column_dots(unit.whitened, self.whitened)
        self.beta -= amount * unit.beta
        self.residuals -= amount * unit.residuals
        self.whitened -= amount * unit.whitened


class Fitter:
    """Fits series under one design. It keeps covariance roots, up to ``root_bytes``, for `Fit`."""

    def __init__(
        self, design: Design, series_kinds: Sequence[str] = (), root_bytes: int = 0
    ) -> None:
        self.design = design
        self.roots: dict[Hashable, Floats] = {}
        self._most_roots = root_bytes // (8 * design.n_columns**2)
        self.ljung_box = LjungBox(design.timeline, design.n_columns)
        self._series_kinds = series_kinds

    def _voxelwise_units(
        self, regressors: Sequence[VoxelRegressor], voxels: Ints, basis: Basis, solver: Solver
    ) -> list[_Regression]:
        """The regressors, made orthonormal to the design and one another after whitening."""
        units: list[_Regression] = []
        for index, regressor in enumerate(regressors):
            kept = self.design.timeline.kept
            residuals = Residuals(regressor, voxels, kept, basis, solver.coefficients)
            size = residuals.energy + column_dots(residuals.coefficients, residuals.coefficients)
            unit = _Regression.of(residuals, basis, solver)
            # With −1 as its own beta, residuals = −[X, regressors]·beta holds from here on.
            unit.add_betas(-np.eye(len(regressors))[:, [index]].repeat(len(size), axis=1))
            for earlier in units:
                unit.remove(earlier)
            left = column_dots(unit.residuals, unit.residuals)
            useful = left > (10 * COLLINEAR) ** 2 * size
            energy = np.where(useful, column_dots(unit.whitened, unit.whitened), np.inf)
            unit.scale(energy**-0.5)
            units.append(unit)
        return units

    def _full_length(
        self, series: Series, voxels: Ints, regression: _Regression
    ) -> dict[str, Floats]:
        """A censored volume is fitted by its own value, so its residual is zero."""
        timeline, found = self.design.timeline, {}
        for kind in self._series_kinds:
            if kind == "fitts":
                values = series.tile(voxels, np.arange(timeline.n_volumes))
                values[timeline.kept] -= regression.residuals
                values[~np.isfinite(values)] = 0
            else:
                values = np.zeros((timeline.n_volumes, regression.residuals.shape[1]))
                source = regression.residuals if kind == "errts" else regression.whitened
                values[timeline.kept] = source
            found[kind] = values[:, : len(voxels)]
        return found

    def _fit_tile(
        self,
        series: Series,
        regressors: Sequence[VoxelRegressor],
        voxels: Ints,
        basis: Basis,
        solver: Solver,
        model: NoiseModel,
    ) -> Estimates:
        count, n_columns = len(voxels), self.design.n_columns
        residuals = Residuals(series, voxels, self.design.timeline.kept, basis, solver.coefficients)
        regression = _Regression.of(residuals, basis, solver)
        energy = plain_energy = column_dots(regression.whitened, regression.whitened)
        units = self._voxelwise_units(regressors, voxels, basis, solver)
        redundant = np.zeros(len(energy), bool)
        if units:
            regression.add_betas(np.zeros((len(units), len(energy))))
            for unit in units:
                regression.remove(unit)
                redundant |= ~unit.beta.any(axis=0)
            energy = column_dots(regression.whitened, regression.whitened)
            residuals.energy = column_dots(regression.residuals, regression.residuals)
        silent = residuals.noiseless()[:count]
        criterion = model.criterion(np.where(silent, 1, plain_energy[:count]), solver, basis)
        records = np.vstack([regression.beta, *(unit.beta[:n_columns] for unit in units)])
        return Estimates(
            voxels,
            records[:, :count].T,
            np.where(silent, 0, np.sqrt(energy[:count] / (basis.dof - len(units)))),
            np.where(silent, 0, criterion),
            np.where(silent, 0, self.ljung_box(regression.whitened)[:count]),
            redundant[:count],
            self._full_length(series, voxels, regression),
        )

    def fit(
        self,
        series: Series,
        voxels: Ints,
        slices: Ints,
        noise: Noise,
        workers: Workers,
        regressors: Sequence[VoxelRegressor] = (),
    ) -> Iterator[Estimates]:
        """Fit ``voxels``, a tile at a time and in no particular order."""
        timeline = self.design.timeline
        width = tile_width(timeline.n_rows)

        def fit_part(part: Ints, basis: Basis, shared: Solver | None) -> list[Estimates]:
            solver = shared or noise.solver(part, basis, timeline)
            key, room = noise.solver_key(part, slices), len(self.roots) < self._most_roots
            if noise.model.shared and room and key not in self.roots:
                self.roots[key] = solver.times_root(basis.to_beta)
            tiles = chunks(part, width)
            return [
                self._fit_tile(series, regressors, tile, basis, solver, noise.model)
                for tile in tiles
            ]

        def tasks() -> Iterator[partial[list[Estimates]]]:
            for batch in noise.batches(voxels, slices, timeline):
                basis = self.design.bases[slices[batch[0]]]
                parts = list(chunks(batch, _TILES_PER_TASK * width))
                shared = noise.solver(batch, basis, timeline) if len(parts) > 1 else None
                yield from (partial(fit_part, part, basis, shared) for part in parts)

        for fitted in workers.map(lambda task: task(), tasks()):
            for estimates in fitted:
                workers.progress("fit", len(estimates.voxels) / len(voxels))
                yield estimates
