"""Autoregressive noise, held as partial autocorrelations: any values inside ±1 are stationary."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, column_dots
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.model import NoiseModel
from nipype_reml.engine.noise.statespace import VoxelSolver, voxel_batches
from nipype_reml.errors import InputError

MAX_PARTIAL = 0.995
_NUDGE = 1e-3
# Doubt of variance s² in the log variance stretches a normal quantile z by s²(z² − 1)/8, and
# Student's t stretches it by (z² + 1)/4ν. This makes the two agree at z = 2.33, p = 0.02.
_MATCHED = (2.33**2 - 1) / (2.33**2 + 1)


def predictors(partials: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For orders 0 to p: the coefficients (order × voxels), and the share of variance left."""
    phi, variance = partials[:0], np.ones(partials.shape[1])
    yield phi, variance
    for partial in partials:
        phi, variance = np.vstack([phi - partial * phi[::-1], partial]), variance * (1 - partial**2)
        yield phi, variance


def levinson(correlations: Floats) -> Floats:
    """Partial autocorrelations from lags 1 to p (p × voxels): the Yule-Walker solution.

    Estimates need not belong to any process. From the lag where they fail to, the result is zero.

    >>> levinson(np.array([[0.5], [0.25]])).ravel().tolist()
    [0.5, 0.0]
    """
    partials, phi = np.zeros(correlations.shape), correlations[:0]
    variance, sound = np.ones(correlations.shape[1]), np.ones(correlations.shape[1], bool)
    for lag, correlation in enumerate(correlations):
        partial = (correlation - (phi * correlations[:lag][::-1]).sum(axis=0)) / variance
        within = np.abs(partial) <= MAX_PARTIAL
        partial = np.where(
            sound & (within | (lag == 0)), partial.clip(-MAX_PARTIAL, MAX_PARTIAL), 0
        )
        partials[lag], sound = partial, sound & within
        phi, variance = np.vstack([phi - partial * phi[::-1], partial]), variance * (1 - partial**2)
    return partials


def _process(partials: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and the covariances at lags 0 to p if innovations have variance 1."""
    phi, correlations = partials.copy(), np.ones((len(partials) + 1, partials.shape[1]))
    for order, partial in enumerate(partials):
        phi[:order] -= partial * phi[:order][::-1]
        correlations[order + 1] = column_dots(phi[: order + 1], correlations[order::-1])
    return phi, correlations / np.prod(1 - partials**2, axis=0)


class Autoregression(NoiseModel):
    """Parameters: the partial autocorrelations. R is scaled so that innovations have variance 1.

    If they were shrunk, ``centre`` is the mean of their arctanh over voxels, and ``uncertainty``
    the covariance of its error in one voxel.
    """

    name = "ar"
    shared = False

    def __init__(
        self, centre: list[float] | None = None, uncertainty: list[list[float]] | None = None
    ) -> None:
        self._centre, self._uncertainty = centre, uncertainty

    def settings(self) -> dict[str, Any]:
        return {"centre": self._centre, "uncertainty": self._uncertainty}

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        return {f"pacf{lag}": values for lag, values in enumerate(parameters.T, 1)}

    def check(self, parameters: Floats) -> None:
        if not np.abs(parameters).max() <= MAX_PARTIAL + 1e-6:
            raise InputError(f"partial autocorrelations must lie within ±{MAX_PARTIAL}")

    def batches(self, parameters: Floats, timeline: Timeline) -> list[Ints]:
        return voxel_batches(len(parameters))

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> VoxelSolver:
        phi, covariances = _process(np.ascontiguousarray(parameters.T))
        order, loading = len(phi), np.zeros_like(phi)
        loading[0] = 1
        later = (column_dots(phi[j:], covariances[1 : order - j + 1]) for j in range(1, order))
        return VoxelSolver(phi, loading, np.array([covariances[0], *later]), basis, timeline, order)

    def dof_rule(self, basis: Basis, timeline: Timeline, dof: int) -> Callable[[Floats], float]:
        """As Satterthwaite's: 2/ν follows the variance of the log of a test's own variance."""
        if self._centre is None:
            return super().dof_rule(basis, timeline, dof)
        centre, covariance = np.array(self._centre), np.array(self._uncertainty)
        nudged = centre + _NUDGE * np.vstack([np.zeros(len(centre)), np.eye(len(centre))])
        solvers = [
            self.solver(np.tanh(nudged[k]), basis, timeline) for k in voxel_batches(len(nudged))
        ]

        def rule(rows: Floats) -> float:
            roots = np.concatenate([solver.times_root(rows @ basis.to_beta) for solver in solvers])
            # Combine the rows so that their estimates are independent, with variance 1.
            unit = np.linalg.inv(np.linalg.qr(roots[0].T, mode="r")).T
            slopes = np.log(((unit @ roots[1:]) ** 2).sum(axis=2)) / _NUDGE
            doubt = float((slopes * (covariance @ slopes)).sum(axis=0).mean())
            return max(round(2 / (2 / dof + _MATCHED * doubt), 1), 1.0)

        return rule
