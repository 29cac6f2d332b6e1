"""A run's fit in the form of nilearn's ``results_`` and ``labels_``."""

from functools import cached_property
from typing import Any

import numpy as np
from nilearn.glm import LikelihoodModelResults

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError
from nipype_reml.estimator.runs import FittedRun


class Unavailable(InputError, AttributeError):
    """An attribute that a model lacks. It is an AttributeError, so that ``hasattr`` is False."""


class VoxelResults(LikelihoodModelResults):
    """One run's fit in a set of voxels, with the attribute names of nilearn's results.

    These are the values in `nipype_reml.FirstLevelModel.results_`. The tests of
    `nilearn.glm.LikelihoodModelResults`, such as ``Tcontrast``, work wherever `cov` exists. The
    time series have the shape (uncensored volumes, voxels), and need ``minimize_memory=False``.

    Attributes
    ----------
    theta : ndarray of shape (columns, voxels)
        The betas.
    dispersion, MSE : ndarray of shape (voxels,)
        The variance of the prewhitened residuals.
    SSE : ndarray of shape (voxels,)
        Their sum of squares.
    df_total : int
        The number of uncensored volumes.
    df_model : int
        The rank of the design matrix.
    df_residuals : int
        The residual degrees of freedom.
    """

    def __init__(self, run: FittedRun, voxels: Ints) -> None:
        fit = run.mapped.fit
        self._run = run
        self._voxels = voxels
        self.theta = fit.records[voxels].T
        self.dispersion = fit.sigma[voxels] ** 2
        self.df_total = fit.design.timeline.n_rows
        self.df_residuals = fit.dof
        self.df_model = self.df_total - self.df_residuals
        self.MSE = self.dispersion
        self.SSE = self.dispersion * self.df_residuals

    @cached_property
    def cov(self) -> Floats:
        """The unscaled covariance of the betas, (X′R⁻¹X)⁻¹, of shape (columns, columns).

        It exists only if these voxels share their noise parameters, so not for "ar2" or "auto".
        """
        fit = self._run.mapped.fit
        if not fit.noise.model.shared:
            raise Unavailable(
                "cov is not available, because this noise model gives each voxel its own "
                "covariance. Use compute_contrast"
            )
        return fit.unscaled_covariance(np.eye(fit.n_betas))(self._voxels[:1])[0]

    def _series(self, name: str) -> Floats:
        if self._run.result is None:
            raise Unavailable(
                "the time series were not kept. Fit the model with minimize_memory=False"
            )
        kept = self._run.mapped.fit.design.timeline.kept
        return getattr(self._run.result, name)[np.ix_(kept, self._voxels)]

    @property
    def predicted(self) -> Floats:
        """The fitted time series."""
        return self._series("fitted")

    @property
    def residuals(self) -> Floats:
        """The scaled data minus the fitted time series."""
        return self._series("residuals")

    @property
    def whitened_residuals(self) -> Floats:
        """The residuals after prewhitening."""
        return self._series("whitened_residuals")

    @property
    def normalized_residuals(self) -> Floats:
        """The residuals divided by the square root of ``dispersion``."""
        return self.residuals / np.sqrt(np.where(self.dispersion > 0, self.dispersion, np.inf))

    @property
    def Y(self) -> Floats:
        """The data, after scaling."""
        return self.predicted + self.residuals

    @property
    def r_square(self) -> Floats:
        """Each voxel's R², the variance of the fitted time series over that of the data."""
        total = self.Y.var(axis=0)
        return self.predicted.var(axis=0) / np.where(total > 0, total, np.inf)


def _label_of(noise_parameters: Floats) -> str:
    return "_".join(f"{value:.6g}" for value in noise_parameters)


def labels_and_results(
    run: FittedRun | None, order: Ints
) -> tuple[np.ndarray, dict[Any, VoxelResults]]:
    """A label for each voxel, in this ``order``; and by label, the results of its voxels.

    A label lists the noise parameters, without any at the end that are always zero. It is 0.0
    for least squares, as in nilearn, and also where no two voxels would share one.
    """
    if run is None:
        return np.zeros(len(order)), {}
    noise = run.mapped.fit.noise
    parameters = noise.parameters[order]
    if not noise.model.shared or not parameters.any():
        return np.zeros(len(order)), {0.0: VoxelResults(run, order)}
    n_used = np.flatnonzero(parameters.any(axis=0))[-1] + 1
    distinct, label_numbers = np.unique(parameters[:, :n_used], axis=0, return_inverse=True)
    label_numbers = label_numbers.ravel()
    labels = np.array([_label_of(row) for row in distinct])
    results = {}
    for number, label in enumerate(labels):
        results[label] = VoxelResults(run, order[label_numbers == number])
    return labels[label_numbers], results
