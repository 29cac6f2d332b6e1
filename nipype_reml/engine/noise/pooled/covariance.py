"""``-noise pooled``: one noise covariance for all voxels, or for each parcel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats, Ints, groups
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.model import Noise, NoiseModel
from nipype_reml.engine.noise.pooled.components import (
    Component,
    Likelihood,
    covariance,
    fit_components,
)
from nipype_reml.engine.noise.sample import Batch, Sample
from nipype_reml.engine.noise.whitening import SharedSolver, Whitener
from nipype_reml.errors import InputError

_SPM_DECAY = 0.2
_TIME_CONSTANTS = 2.0 ** np.arange(-1, 6)  # of the exponentials, in volumes
_VOXELS_AT_ONCE = 512


def _by_lag(dictionary: str, length: int) -> Floats:
    """Each component's covariance at lags 0 to length − 1."""
    lags = np.arange(length)
    if dictionary == "spm":
        # AR(1) to first order about 0.2: one step below it is nearly white, one above is 0.4.
        return _SPM_DECAY**lags * np.array([1 - lags, 1 + lags])
    return np.vstack([lags == 0, np.exp(-lags / _TIME_CONSTANTS[:, None])])


def lagged_matrix(by_lag: Floats, timeline: Timeline) -> Floats:
    """Rows × rows, zero between runs and beyond the last lag."""
    clock = timeline.clock(len(by_lag))
    return np.append(by_lag, 0).take(np.abs(clock - clock[:, None]), mode="clip")


def dictionary_components(dictionary: str, timeline: Timeline) -> list[Component]:
    limits.require_within(timeline.n_rows, limits.POOLED_ROWS, "volumes for pooled noise")
    length = int(timeline.run_lengths.max())
    return [lagged_matrix(by_lag, timeline) for by_lag in _by_lag(dictionary, length)]


class Pooled(NoiseModel):
    """The one parameter is a voxel's pool, from 1, and picks a row of ``weights``; 0 is white.

    The components are a ``dictionary``'s ("spm" or "exp"), unless they are given.
    """

    name = "pooled"

    def __init__(
        self,
        dictionary: str,
        weights: list[list[float]],
        components: Sequence[Component] | None = None,
    ) -> None:
        self._dictionary, self.weights, self._components = dictionary, weights, components

    def settings(self) -> dict[str, Any]:
        return {"dictionary": self._dictionary, "weights": self.weights}

    def maps(self, parameters: Floats) -> dict[str, Floats]:
        maps = {"pool": parameters[:, 0]}
        if self._components is None and self.weights:
            variances, neighbours = (np.array(self.weights) @ _by_lag(self._dictionary, 2)).T
            maps["lam"] = np.append(0, neighbours / variances)[parameters[:, 0].astype(int)]
        return maps

    def check(self, parameters: Floats) -> None:
        if not np.isin(parameters, np.arange(len(self.weights) + 1)).all():
            raise InputError(f"its first volume must number the pools, 0 to {len(self.weights)}")

    def covariance(self, pool: int, timeline: Timeline) -> Floats:
        """Scaled to a mean variance of 1."""
        weights = np.array(self.weights[pool - 1])
        if self._components is None:
            limits.require_within(timeline.n_rows, limits.POOLED_ROWS, "volumes for pooled noise")
            by_lag = weights @ _by_lag(self._dictionary, int(timeline.run_lengths.max()))
            matrix = lagged_matrix(by_lag, timeline)
        else:
            matrix = covariance(self._components, weights)
        return matrix / matrix.diagonal().mean()

    def solver(self, parameters: Floats, basis: Basis, timeline: Timeline) -> SharedSolver:
        from scipy.linalg import solve_triangular

        if not (pool := int(parameters[0, 0])):
            return SharedSolver(Whitener.identity(timeline.n_rows), basis)
        try:
            lower = np.linalg.cholesky(self.covariance(pool, timeline))
        except np.linalg.LinAlgError:
            raise InputError("the pooled covariance is not definite for these volumes") from None
        inverse = solve_triangular(lower, np.eye(len(lower)), lower=True)
        return SharedSolver(
            Whitener(multiplier(inverse), 2 * np.log(lower.diagonal()).sum()), basis
        )


def _unit_residuals(batch: Batch) -> tuple[Floats, Bools]:
    """Scaled alike, so that no noisy voxel outweighs the others."""
    residuals, count = batch.residuals(), len(batch.voxels)
    noisy = ~residuals.noiseless()[:count]
    scale = np.sqrt(len(residuals.tile) / residuals.energy[:count][noisy])
    return residuals.tile[:, :count][:, noisy] * scale, noisy


def _second_moment(sample: Sample, members: Ints, modelled: Bools) -> Floats:
    """Marks the members that have noise. The sums run in blocks that no memory cap changes."""
    n_rows, where = sample.design.timeline.n_rows, np.zeros(len(sample), bool)
    where[members] = True
    moment, pending = np.zeros((n_rows, n_rows)), np.zeros((n_rows, 0))
    for voxels, (columns, noisy) in sample.map(_unit_residuals, where, tile_width(n_rows)):
        modelled[voxels], pending = noisy, np.hstack([pending, columns])
        while pending.shape[1] >= _VOXELS_AT_ONCE:
            block, pending = pending[:, :_VOXELS_AT_ONCE].copy(), pending[:, _VOXELS_AT_ONCE:]
            moment += block @ block.T
    pending = pending.copy()
    return (moment + pending @ pending.T) / max(int(modelled[members].sum()), 1)


def pooled_noise(
    sample: Sample, dictionary: str, parcels: Ints | None, given: Sequence[Component] | None
) -> tuple[Noise, Bools]:
    """A pool is a parcel, and with slice-wise columns a parcel's part of one slice."""
    components = given or dictionary_components(dictionary, sample.design.timeline)
    positive = given is not None or dictionary != "spm"  # SPM's pair must be free to extrapolate
    usable = np.flatnonzero(sample.usable)
    labels = np.zeros(len(sample), int) if parcels is None else parcels
    pools = [usable[group] for group in groups(labels[usable], sample.slices[usable])]
    limits.require_within(len(pools), limits.POOLS, "pools")
    parameters, modelled, weights = np.zeros((len(sample), 1)), np.zeros(len(sample), bool), []
    for members in pools:
        moment = _second_moment(sample, members, modelled)
        if modelled[members].any():
            columns = sample.design.bases[sample.slices[members[0]]].columns
            weights.append(
                fit_components(Likelihood(moment, columns, components, positive)).tolist()
            )
            parameters[members[modelled[members]]] = len(weights)
    return Noise(Pooled(dictionary, weights, given), parameters), modelled
