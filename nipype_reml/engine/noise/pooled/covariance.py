"""``-noise pooled``: one noise covariance for all voxels, or for each parcel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats, Ints, groups
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.arma.grid import Grid
from nipype_reml.engine.noise.estimation import Method
from nipype_reml.engine.noise.model import Noise, NoiseModel
from nipype_reml.engine.noise.pooled.components import (
    Component,
    Likelihood,
    covariance,
    fit_components,
)
from nipype_reml.engine.noise.sample import Batch, NoiseSample
from nipype_reml.engine.noise.whitening import SharedSolver, Whitener
from nipype_reml.errors import InputError, counted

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
    """The rows × rows covariance with the values ``by_lag``: 0 at longer lags and between runs."""
    clock = timeline.clock(len(by_lag))
    return np.append(by_lag, 0).take(np.abs(clock - clock[:, None]), mode="clip")


def dictionary_components(dictionary: str, timeline: Timeline) -> list[Component]:
    limits.require_within(timeline.n_rows, limits.POOLED_ROWS, "volumes for pooled noise")
    length = int(timeline.run_lengths.max())
    return [lagged_matrix(by_lag, timeline) for by_lag in _by_lag(dictionary, length)]


class PooledNoise(NoiseModel):
    """Noise whose covariance is a weighted sum of components, shared by a pool of voxels.

    A voxel's only parameter is its pool. Pools are numbered from 1, and each has a row of
    ``weights``. Pool 0 is white noise. The components are a ``dictionary``'s ("spm" or "exp"),
    unless they are given.
    """

    name = "pooled"
    is_continuous = False

    def __init__(
        self,
        dictionary: str,
        weights: list[list[float]],
        components: Sequence[Component] | None = None,
    ) -> None:
        self._dictionary = dictionary
        self.weights = weights
        self._components = components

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
            raise InputError(
                "its first volume must hold each voxel's pool number, "
                f"from 0 to {len(self.weights)}"
            )

    def describe(self, parameters: Floats, grid: Grid | None) -> str:
        pools = counted(int(parameters.max()), "pool")
        return f"a sum of variance components, fitted by ReML in {pools} of voxels"

    def covariance(self, pool: int, timeline: Timeline) -> Floats:
        """A pool's covariance matrix, rows × rows, scaled to a mean variance of 1."""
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

        pool = int(parameters[0, 0])
        if not pool:
            return SharedSolver(Whitener.identity(timeline.n_rows), basis)
        try:
            lower = np.linalg.cholesky(self.covariance(pool, timeline))
        except np.linalg.LinAlgError:
            raise InputError(
                "the pooled covariance is not positive definite for these volumes"
            ) from None
        if self._components is not None:  # they may join the runs
            basis = replace(basis, by_run=basis.by_run.as_one_run())
        inverse = solve_triangular(lower, np.eye(len(lower)), lower=True)
        return SharedSolver(
            Whitener(multiplier(inverse), 2 * np.log(lower.diagonal()).sum()), basis
        )


def _unit_residuals(batch: Batch) -> tuple[Floats, Bools]:
    """The least-squares residuals of the voxels that have noise, and which voxels those are.

    The residuals are rows × voxels, each with a mean square of 1, so that no voxel outweighs the
    others.
    """
    residuals = batch.residuals()
    count = len(batch.voxels)
    has_noise = ~residuals.noiseless()[:count]
    scale = np.sqrt(len(residuals.tile) / residuals.energy[:count][has_noise])
    return residuals.tile[:, :count][:, has_noise] * scale, has_noise


def _second_moment(sample: NoiseSample, members: Ints) -> tuple[Floats, Ints]:
    """The mean of rr′ (rows × rows) over the ``members`` that have noise, and those members.

    r is a voxel's residuals. The sums run in blocks of a fixed size, so that a memory cap does not
    change their rounding.
    """
    n_rows = sample.design.timeline.n_rows
    is_member = np.zeros(len(sample), bool)
    is_member[members] = True
    total = np.zeros((n_rows, n_rows))
    pending = np.zeros((n_rows, 0))
    noisy = []
    for voxels, (residuals, has_noise) in sample.map(
        _unit_residuals, is_member, tile_width(n_rows)
    ):
        noisy.append(voxels[has_noise])
        pending = np.hstack([pending, residuals])
        while pending.shape[1] >= _VOXELS_AT_ONCE:
            block = pending[:, :_VOXELS_AT_ONCE].copy()
            pending = pending[:, _VOXELS_AT_ONCE:]
            total += block @ block.T
    pending = pending.copy()
    with_noise = np.concatenate(noisy)
    return (total + pending @ pending.T) / max(len(with_noise), 1), with_noise


def estimate(sample: NoiseSample, method: Method) -> tuple[Noise, Bools]:
    """Fit a covariance to each pool. Returns the noise, and whether each voxel has any.

    A pool is a parcel or, with slice-wise columns, a parcel's part of one slice.
    """
    dictionary = method.choice.variant[0] if method.choice.variant else "spm"
    components = method.components or dictionary_components(dictionary, sample.design.timeline)
    # SPM's pair must be free to extrapolate.
    positive = method.components is not None or dictionary != "spm"
    usable = np.flatnonzero(sample.usable)
    labels = np.zeros(len(sample), int) if method.parcels is None else method.parcels
    pools = [usable[group] for group in groups(labels[usable], sample.slices[usable])]
    limits.require_within(len(pools), limits.POOLS, "pools")
    pool_numbers = np.zeros((len(sample), 1))
    weights = []
    for members in pools:
        moment, with_noise = _second_moment(sample, members)
        if len(with_noise):
            design = sample.design.bases[sample.slices[members[0]]].columns
            likelihood = Likelihood(moment, design, components, positive)
            weights.append(fit_components(likelihood).tolist())
            pool_numbers[with_noise] = len(weights)
    model = PooledNoise(dictionary, weights, method.components)
    return Noise(model, pool_numbers), pool_numbers[:, 0] > 0


Pooled = PooledNoise  # its name in the fits that 0.2.0 and 0.3.0 pickled
