"""The final fit: generalised least squares in double precision, under each voxel's noise.

For y = Xβ + ε with cov(ε) = σ²R,

    β = (X′R⁻¹X)⁻¹X′R⁻¹y        σ² = RSS / dof

RSS is the sum of squares of the whitened residuals L⁻¹(y − Xβ), where L is the Cholesky factor
of R. Voxelwise regressors enter afterwards, by the Frisch-Waugh-Lovell theorem: the residuals of
y on X are regressed on the regressors' own residuals on X. So voxels that share R still share one
factorisation.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks, column_dots
from nipype_reml.engine.glm.basis import COLLINEAR, Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.regression import (
    Projection,
    Regression,
    RotatedProjection,
    SlicewiseProjection,
    shared_by_slices,
)
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.model import Noise, NoiseModel
from nipype_reml.engine.solver import Solver
from nipype_reml.engine.stats.diagnostics import LjungBox
from nipype_reml.engine.threads import Workers

SERIES_KINDS = ("fitts", "errts", "wherr")  # fitted values, residuals, whitened residuals
_TILES_PER_TASK = 2
_MOST_ROOT_COLUMNS = 400


@dataclass(frozen=True, eq=False)
class VoxelRegressor(Series):
    """A column of the design that differs from voxel to voxel.

    Attributes
    ----------
    fallback : ndarray, shape (volumes,), or None
        The column for the voxels whose own is constant.
    demean : bool
        Whether to subtract the mean over the volumes that are used.
    """

    fallback: Floats | None = None
    demean: bool = True

    def tile(self, voxels: Ints, volumes: Ints) -> Floats:
        tile = super().tile(voxels, volumes)
        # Comparing the two ends is quick, and rules out a constant column in most tiles.
        if self.fallback is not None and (tile[0] == tile[-1]).any():
            constant = (tile == tile[0]).all(axis=0)
            tile[:, constant] = self.fallback[volumes, None]
        if self.demean:
            tile -= tile.mean(axis=0)
        return tile


@dataclass(frozen=True)
class Estimates:
    """The fit of some voxels, for a design of m columns and k voxelwise regressors.

    Attributes
    ----------
    voxels : ndarray of int, shape (voxels,)
    records : ndarray, shape (voxels, m + k + k·m)
        The m betas, the k betas of the voxelwise regressors, and then k vectors u of length m.
        These are the rank-one terms that the voxelwise regressors add to the covariance of the
        first m betas: cov(β) = σ²·((X′R⁻¹X)⁻¹ + Σ uu′).
    sigma : ndarray, shape (voxels,)
        The residual standard deviation. It and the next two are 0 where there is no noise.
    criterion : ndarray, shape (voxels,)
        The REML or ML criterion, without the voxelwise regressors.
    ljung_box : ndarray, shape (voxels,)
        The Ljung-Box statistic of the whitened residuals.
    redundant : ndarray of bool, shape (voxels,)
        Whether a voxelwise regressor added nothing to the design.
    series : dict of ndarray, shape (volumes, voxels)
        Those of the `SERIES_KINDS` that were asked for.
    """

    voxels: Ints
    records: Floats
    sigma: Floats
    criterion: Floats
    ljung_box: Floats
    redundant: Bools
    series: dict[str, Floats]


def record_length(n_columns: int, n_voxelwise: int) -> int:
    """The length of a row of `Estimates.records`."""
    return n_columns + n_voxelwise * (1 + n_columns)


def has_small_roots(design: Design) -> bool:
    """Whether factors F of columns × rank are worth forming and keeping for contrasts.

    With more columns, which come from many runs, it is quicker to factor the runs again.
    """
    return design.n_columns <= _MOST_ROOT_COLUMNS


class Fitter:
    """Fits series under one design.

    Parameters
    ----------
    design : Design
    series_kinds : sequence of str
        Which of the `SERIES_KINDS` the estimates should hold.
    root_bytes : int
        The memory that ``roots`` may take.
    with_ljung_box : bool
        If false, that statistic is zero.

    Attributes
    ----------
    roots : dict
        By `Noise.solver_key`, factors F with FF′ = (X′R⁻¹X)⁻¹. They are kept during the fit, so
        that `Fit` need not compute them again for its contrasts.
    """

    def __init__(
        self,
        design: Design,
        series_kinds: Sequence[str] = (),
        root_bytes: int = 0,
        with_ljung_box: bool = True,
    ) -> None:
        self._with_ljung_box = with_ljung_box
        self.design = design
        self.roots: dict[Hashable, Floats] = {}
        self.ljung_box = LjungBox(design.timeline, design.n_columns)
        self._max_roots = root_bytes // (8 * design.n_columns**2) if has_small_roots(design) else 0
        self._series_kinds = series_kinds

    def _orthonormal_regressors(
        self, regressors: Sequence[VoxelRegressor], voxels: Ints, projection: Projection
    ) -> list[Regression]:
        """Gram-Schmidt on the whitened regressors, after the whitened design.

        A regressor becomes zero in the voxels where it is collinear with what came before it.
        """
        orthonormal: list[Regression] = []
        for index, regressor in enumerate(regressors):
            residuals, regression = projection.regress(regressor, voxels)
            explained = column_dots(residuals.coefficients, residuals.coefficients)
            sum_of_squares = residuals.energy + explained
            # With −1 as its own beta, residuals = −[X, regressors]·beta holds from here on.
            voxelwise_betas = np.zeros((len(regressors), len(sum_of_squares)))
            voxelwise_betas[index] = 1
            regression.append_betas(-voxelwise_betas)
            for earlier in orthonormal:
                regression.regress_out(earlier)
            independent = regression.unwhitened_rss() > (10 * COLLINEAR) ** 2 * sum_of_squares
            squared_length = np.where(independent, regression.whitened_rss(), np.inf)
            regression.scale(squared_length**-0.5)
            orthonormal.append(regression)
        return orthonormal

    def _output_series(
        self, series: Series, voxels: Ints, regression: Regression, projection: Projection
    ) -> dict[str, Floats]:
        """The kinds of series that were asked for, each as all volumes × voxels.

        A censored volume is fitted by its own value, so its residual is zero.
        """
        timeline = self.design.timeline
        by_kind = {}
        for kind in self._series_kinds:
            if kind == "fitts":
                values = series.tile(voxels, np.arange(timeline.n_volumes))
                values[timeline.kept] -= regression.residuals
                values[~np.isfinite(values)] = 0
            else:
                residuals = regression.residuals
                if kind == "wherr":
                    residuals = projection.in_time(regression.whitened)
                values = np.zeros((timeline.n_volumes, residuals.shape[1]))
                values[timeline.kept] = residuals
            by_kind[kind] = values[:, : len(voxels)]
        return by_kind

    def _fit_tile(
        self,
        series: Series,
        regressors: Sequence[VoxelRegressor],
        voxels: Ints,
        projection: Projection,
        model: NoiseModel,
    ) -> Estimates:
        residuals, regression = projection.regress(series, voxels)
        design_rss = regression.whitened_rss()

        rss = design_rss
        redundant = np.zeros(len(rss), bool)
        voxelwise = self._orthonormal_regressors(regressors, voxels, projection)
        if voxelwise:
            regression.append_betas(np.zeros((len(voxelwise), len(rss))))
            for regressor in voxelwise:
                regression.regress_out(regressor)
                redundant |= ~regressor.beta.any(axis=0)
            rss = regression.whitened_rss()
            residuals.energy = regression.unwhitened_rss()  # which `noiseless` judges by
        rank_one_terms = [regressor.beta[: self.design.n_columns] for regressor in voxelwise]
        records = np.vstack([regression.beta, *rank_one_terms])

        n_voxels = len(voxels)  # a tile is padded beyond them
        noiseless = residuals.noiseless()[:n_voxels]
        lost_dof = len(voxelwise) + model.lost_dof(projection.basis, self.design.timeline)
        sigma = np.sqrt(rss[:n_voxels] / (projection.dof(voxels) - lost_dof))
        criterion = projection.criterion(
            model, np.where(noiseless, 1, design_rss[:n_voxels]), voxels
        )
        ljung_box: Floats = np.zeros(len(rss))
        if self._with_ljung_box:
            ljung_box = self.ljung_box(projection.roughly_in_time(regression.whitened, rss))
        return Estimates(
            voxels=voxels,
            records=records[:, :n_voxels].T,
            sigma=np.where(noiseless, 0, sigma),
            criterion=np.where(noiseless, 0, criterion),
            ljung_box=np.where(noiseless, 0, ljung_box[:n_voxels]),
            redundant=redundant[:n_voxels],
            series=self._output_series(series, voxels, regression, projection),
        )

    def _projection(
        self, part: Ints, slices: Ints, noise: Noise, basis: Basis, solver: Solver
    ) -> Projection:
        """The `Projection` for the voxels ``part`` of a batch. Their roots are kept if they fit."""
        kept = self.design.timeline.kept
        has_room = noise.model.shared and len(self.roots) < self._max_roots
        slicewise = shared_by_slices(self.design, noise.model)
        if slicewise is None:
            key = noise.solver_key(part, slices)
            if has_room and key not in self.roots:
                self.roots[key] = solver.times_root(basis.to_beta)
            return (RotatedProjection if noise.model.rotates else Projection)(basis, solver, kept)
        present, firsts = np.unique(slices[part], return_index=True)
        projection = SlicewiseProjection(slicewise, solver, kept, slices, present)
        if has_room:
            for first, root in zip(firsts, projection.extension.roots(), strict=True):
                self.roots[noise.solver_key(part[first:], slices)] = root
        return projection

    def _batches(self, voxels: Ints, slices: Ints, noise: Noise) -> Iterator[tuple[Ints, Basis]]:
        """Sets of voxels that one solver serves, and the basis that it is built for."""
        slicewise = shared_by_slices(self.design, noise.model)
        if slicewise is None:
            for batch in noise.batches(voxels, slices, self.design):
                yield batch, self.design.bases[slices[batch[0]]]
            return
        for batch in noise.batches(voxels, np.zeros_like(slices), self.design):
            yield batch[np.argsort(slices[batch], kind="stable")], slicewise.shared

    def fit(
        self,
        series: Series,
        voxels: Ints,
        slices: Ints,
        noise: Noise,
        workers: Workers,
        regressors: Sequence[VoxelRegressor] = (),
    ) -> Iterator[Estimates]:
        """Fit some of the series.

        Parameters
        ----------
        series : Series
        voxels : ndarray of int
            Which of the series to fit.
        slices : ndarray of int, shape (len(series),)
            The slice of each series, which picks its design matrix.
        noise : Noise
            The noise of each series.
        workers : Workers
        regressors : sequence of VoxelRegressor
            Each has a column for each series.

        Yields
        ------
        Estimates
            A tile of voxels at a time, in no particular order.
        """
        timeline = self.design.timeline
        width = tile_width(timeline.n_rows)

        def fit_part(part: Ints, basis: Basis, batch_solver: Solver | None) -> list[Estimates]:
            solver = batch_solver or noise.solver(part, basis, timeline)
            projection = self._projection(part, slices, noise, basis, solver)
            return [
                self._fit_tile(series, regressors, tile_voxels, projection, noise.model)
                for tile_voxels in chunks(part, width)
            ]

        def tasks() -> Iterator[partial[list[Estimates]]]:
            for batch, basis in self._batches(voxels, slices, noise):
                parts = list(chunks(batch, _TILES_PER_TASK * width))
                # A solver that several tasks need is built once, here. Others are built in threads.
                batch_solver = noise.solver(batch, basis, timeline) if len(parts) > 1 else None
                for part in parts:
                    yield partial(fit_part, part, basis, batch_solver)

        for fitted_tiles in workers.map(lambda task: task(), tasks()):
            for estimates in fitted_tiles:
                workers.progress("fit", len(estimates.voxels) / len(voxels))
                yield estimates
