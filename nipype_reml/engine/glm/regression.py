"""The regression of a tile of series on the design, under one noise covariance."""

from dataclasses import dataclass

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, column_dots, round_up
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Residuals, Series
from nipype_reml.engine.glm.slicewise import Extension, SlicewiseBasis
from nipype_reml.engine.native.calls import scaled_singles
from nipype_reml.engine.native.operators import MatrixStack
from nipype_reml.engine.native.tiles import PANEL, as_tile, repeat_last
from nipype_reml.engine.noise.model import NoiseModel
from nipype_reml.engine.solver import RotatingSolver, Solver


@dataclass
class Regression:
    """A tile of series, regressed on the columns that have entered so far.

    ``beta`` is columns × voxels. ``residuals`` and ``whitened`` residuals are rows × voxels.
    """

    beta: Floats
    residuals: Floats
    whitened: Floats

    def whitened_rss(self) -> Floats:
        return column_dots(self.whitened, self.whitened)

    def unwhitened_rss(self) -> Floats:
        return column_dots(self.residuals, self.residuals)

    def append_betas(self, betas: Floats) -> None:
        self.beta = np.vstack([self.beta, betas])

    def scale(self, factors: Floats) -> None:
        self.beta *= factors
        self.residuals *= factors
        self.whitened *= factors

    def regress_out(self, regressor: "Regression") -> None:
        """Enter a regressor whose whitened residuals have unit length."""
        coefficient = column_dots(regressor.whitened, self.whitened)
        self.beta -= coefficient * regressor.beta
        self.residuals -= coefficient * regressor.residuals
        self.whitened -= coefficient * regressor.whitened


class Projection:
    """Regresses tiles of series on the design, for voxels that share one design matrix."""

    def __init__(self, basis: Basis, solver: Solver, kept: Ints) -> None:
        self.basis = basis
        self._solver = solver
        self._kept = kept

    def regress(self, series: Series, voxels: Ints) -> tuple[Residuals, Regression]:
        """Fit the ``voxels`` of a series. The two results share one tile of residuals."""
        residuals = Residuals(series, voxels, self._kept, self.basis, self._solver.coefficients)
        beta = self.basis.beta @ residuals.coefficients
        return residuals, Regression(beta, residuals.tile, self._solver.whiten(residuals.tile))

    def dof(self, voxels: Ints) -> int | Ints:
        return self.basis.dof

    def criterion(self, model: NoiseModel, rss: Floats, voxels: Ints) -> Floats:
        return model.criterion(rss, self._solver, self.basis)

    def in_time(self, whitened: Floats) -> Floats:
        """A `Regression`'s whitened residuals, with a row for each kept volume."""
        return whitened

    def roughly_in_time(self, whitened: Floats, rss: Floats) -> Floats:
        """`in_time` for diagnostics: on any scale, and perhaps only to single precision."""
        return whitened


class RotatedProjection(Projection):
    """A projection whose whitened residuals stay in a `RotatingSolver`'s orthonormal basis."""

    _solver: RotatingSolver

    def regress(self, series: Series, voxels: Ints) -> tuple[Residuals, Regression]:
        whitened: Floats = np.empty(0)

        def fit(tile: Floats) -> Floats:
            nonlocal whitened
            coefficients, whitened = self._solver.regress(tile)
            return coefficients

        residuals = Residuals(series, voxels, self._kept, self.basis, fit)
        beta = self.basis.beta @ residuals.coefficients
        return residuals, Regression(beta, residuals.tile, whitened)

    def in_time(self, whitened: Floats) -> Floats:
        return self._solver.in_time(whitened)

    def roughly_in_time(self, whitened: Floats, rss: Floats) -> Floats:
        return self._solver.in_time(scaled_singles(whitened, np.where(rss > 0, rss, 1) ** -0.5))


class SlicewiseProjection(Projection):
    """A projection for voxels of several slices, from a ``solver`` for their shared columns.

    ``slices`` gives the slice of every series, and ``present`` lists, in rising order, those of
    the voxels that will be asked for.
    """

    def __init__(
        self, basis: SlicewiseBasis, solver: Solver, kept: Ints, slices: Ints, present: Ints
    ) -> None:
        super().__init__(basis.shared, solver, kept)
        self.extension = Extension(basis, solver, present)
        self._slicewise = basis
        self._slices = slices
        self._present = present
        self._orthonormal = MatrixStack(self.extension.orthonormal())
        self._fitted = MatrixStack(self.extension.fitted())
        self._to_beta = MatrixStack(self.extension.to_beta)

    def _places(self, voxels: Ints) -> Ints:
        """Each voxel's place among the slices that are present."""
        return np.searchsorted(self._present, self._slices[voxels])

    def regress(self, series: Series, voxels: Ints) -> tuple[Residuals, Regression]:
        places = repeat_last(self._places(voxels), round_up(len(voxels), PANEL), np.int64)
        residuals = Residuals(series, voxels, self._kept, self.basis, self._solver.coefficients)
        whitened = self._solver.whiten(residuals.tile)
        added = as_tile(self._orthonormal.times(whitened, places))
        residuals.tile -= self._fitted.times(added, places)
        residuals.energy = column_dots(residuals.tile, residuals.tile)
        residuals.coefficients = as_tile(np.vstack([residuals.coefficients, added]))
        beta = self._to_beta.times(residuals.coefficients, places)
        return residuals, Regression(beta, residuals.tile, self._solver.whiten(residuals.tile))

    def dof(self, voxels: Ints) -> int | Ints:
        return self._slicewise.dofs[self._slices[voxels]]

    def criterion(self, model: NoiseModel, rss: Floats, voxels: Ints) -> Floats:
        on_shared = super().criterion(model, rss, voxels)
        if not model.restricted:
            return on_shared
        log_scales = self._slicewise.log_scales[self._present] - self.basis.log_scale
        added_penalties = self.extension.log_dets() + log_scales
        dof_lost = self.basis.dof - self.dof(voxels)
        return on_shared - dof_lost * np.log(rss) + added_penalties[self._places(voxels)]


def shared_by_slices(design: Design, model: NoiseModel) -> SlicewiseBasis | None:
    """The design's slicewise basis, if it has one and slices can share the model's solvers."""
    return design.slicewise if model.shared else None
