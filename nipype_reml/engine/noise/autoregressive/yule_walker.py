"""Autoregressive noise from the autocovariances of residuals, corrected for the regression.

Residuals are less autocorrelated than the noise, because the fit takes part of the noise with it.
Let M be the residual-forming matrix, and let Sₖ have a 1 for each pair of rows that are k volumes
apart in one run, with S₀ = I. Noise with autocovariances γ then gives residuals r with

    E[r′Sⱼr] = Σₖ tr(M Sⱼ M Sₖ)·γₖ

Solving this for γ removes the bias (Worsley et al. 2002). The Yule-Walker equations then give the
autoregression.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, column_dots
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.series import Residuals
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.operators import multiplier
from nipype_reml.engine.native.tiles import tile_width
from nipype_reml.engine.noise.autoregressive.process import Autoregression, levinson
from nipype_reml.engine.noise.sample import Batch, NoiseSample
from nipype_reml.engine.stats.diagnostics import LagProducts
from nipype_reml.errors import log

# Smooths values (voxels × k) across voxels, given the voxels at which they are known.
Smoother = Callable[[Floats, Bools], Floats]

_MIN_EIGENVALUE = 0.02  # a pattern of lags that the regression removes more fully is not restored
_TOLERANCE = 1e-4  # in the partial autocorrelations
_MAX_ROUNDS = 50


def _sum_of_neighbours(columns: Floats, timeline: Timeline, lag: int) -> Floats:
    """Sₖ·columns for k = ``lag``: at each row, the sum of the rows that far before and after."""
    if not lag:
        return columns
    clock = timeline.clock(lag)
    candidates = np.searchsorted(clock, clock + lag).clip(max=len(clock) - 1)
    earlier = np.flatnonzero(clock[candidates] == clock + lag)
    later = candidates[earlier]
    total = np.zeros_like(columns)
    total[earlier] = columns[later]
    total[later] += columns[earlier]
    return total


def _bias_matrix(basis: Basis, timeline: Timeline, counts: Floats) -> Floats:
    """tr(M Sⱼ M Sₖ) for lags j and k, where ``counts`` is the number of ones in each Sₖ.

    With M = I − QQ′, it is tr(SⱼSₖ) − 2·tr(Q′SⱼSₖQ) + tr(Q′SⱼQ·Q′SₖQ), which needs no n × n matrix.
    """
    n_lags = len(counts)
    orthonormal, _ = np.linalg.qr(basis.columns)
    by_lag = np.array([_sum_of_neighbours(orthonormal, timeline, lag) for lag in range(n_lags)])
    shifted = by_lag.reshape(n_lags, -1)  # SₖQ
    projected = (orthonormal.T @ by_lag).reshape(n_lags, -1)  # Q′SₖQ
    return np.diag(counts) - 2 * shifted @ shifted.T + projected @ projected.T


def _truncated_inverse(bias: Floats, counts: Floats) -> Floats:
    """The inverse of the bias matrix, without the directions that the regression nearly removes."""
    scale = np.maximum(counts, 1) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(bias * scale * scale[:, None])
    restorable = eigenvalues > _MIN_EIGENVALUE
    directions = (eigenvectors * scale[:, None])[:, restorable]
    inverse = directions / eigenvalues[restorable] @ directions.T
    # Solve for the departure from white noise, so that what cannot be known stays white.
    white = np.eye(len(bias))[0]
    inverse += np.outer(white - inverse @ bias[0], white) / bias[0, 0]
    return inverse


class Autocovariance:
    """Estimates the noise's autocovariances at lags 0 to ``order``, under one design matrix.

    Attributes
    ----------
    attenuation : ndarray, shape (order, order)
        Takes the noise's autocorrelations to the part of them that residuals show.
    """

    def __init__(self, basis: Basis, timeline: Timeline, order: int) -> None:
        self._basis = basis
        self._timeline = timeline
        self._lag_products = LagProducts(timeline, order)
        # Sₖ holds each pair of rows twice, except at lag 0.
        self._multiplicity = np.where(np.arange(order + 1) == 0, 1, 2)
        counts = self._lag_products.pairs * self._multiplicity
        bias = _bias_matrix(basis, timeline, counts)
        self._correction = multiplier(_truncated_inverse(bias, counts) * self._multiplicity)
        self.attenuation: Floats = bias[1:, 1:] / (2 * bias[0, 0])

    def from_least_squares(self, residuals: Floats) -> Floats:
        """Autocovariances (lags × voxels) from a tile of ordinary least-squares residuals."""
        return self._correction @ self._lag_products(residuals)

    @cached_property
    def _basis_lag_products(self) -> Floats:
        """Z′SₖZ for the basis Z, with each pair of rows counted once: lags × rank × rank."""
        columns = self._basis.columns
        products = [
            columns.T @ _sum_of_neighbours(columns, self._timeline, lag) / multiplicity
            for lag, multiplicity in enumerate(self._multiplicity)
        ]
        return np.array(products)

    def from_gls(self, batch: Batch, partials: Floats) -> Floats:
        """Autocovariances (lags × voxels) from a fit under the current ``partials`` (voxels × p).

        GLS residuals e have E[ee′] = σ²R − Z·cov(coefficients)·Z′, so the lag products of that
        last term are added back.
        """
        n_voxels = len(partials)
        solver = Autoregression().solver(partials, self._basis, self._timeline)
        residuals = batch.residuals(solver.coefficients).tile
        whitened = solver.whiten(residuals)
        variance = column_dots(whitened, whitened)[:n_voxels] / self._basis.dof
        roots = solver.times_root(np.eye(self._basis.rank))
        unscaled_covariance = roots @ roots.mT
        removed = np.einsum("kij,vij->kv", self._basis_lag_products, unscaled_covariance) * variance
        sums = self._lag_products(residuals)[:, :n_voxels] + removed
        return sums / np.maximum(self._lag_products.pairs, 1)[:, None]


def correlations_of(covariances: Floats) -> Floats:
    """Autocorrelations (voxels × lags 1 to p) from autocovariances (lags 0 to p × voxels).

    They are zero where the variance is not positive.
    """
    variances = np.where(covariances[0] > 0, covariances[0], np.inf)
    return (covariances[1:] / variances).T


def best_orders(partials: Floats, n: int) -> Ints:
    """The order with the least AICc in each voxel, for ``n`` observations.

    ``partials`` (voxels × p) are the partial autocorrelations φ. Order k leaves the share
    vₖ = Πⱼ₌₁ᵏ (1 − φⱼ²) of the variance, and AICc = n·log vₖ + 2(k + 1)·n/(n − k − 2)
    (Hurvich and Tsai 1989).
    """
    orders = np.arange(partials.shape[1] + 1)
    log_variances = np.cumsum(np.log1p(-(partials**2)), axis=1)
    log_variances = np.pad(log_variances, [(0, 0), (1, 0)])  # order 0 leaves all the variance
    penalties = 2 * (orders + 1) * n / (n - orders - 2)
    return (n * log_variances + penalties).argmin(axis=1)


class YuleWalker:
    """Estimates an autoregression of the given ``order`` in each voxel of a ``sample``."""

    def __init__(self, sample: NoiseSample, order: int) -> None:
        self.sample = sample
        self.order = order
        design = sample.design
        self.by_slice = {
            slice_index: Autocovariance(design.bases[slice_index], design.timeline, order)
            for slice_index in set(sample.slices.tolist())
        }

    def correlations(self, residuals: Residuals, slice_index: int) -> Floats:
        """Autocorrelations (the tile's width × order) from least-squares residuals."""
        return correlations_of(self.by_slice[slice_index].from_least_squares(residuals.tile))

    def first_pass(self) -> tuple[Floats, Bools]:
        """Autocorrelations (voxels × order) from least squares, and which voxels have noise."""
        sample = self.sample
        correlations = np.zeros((len(sample), self.order))
        modelled = np.zeros(len(sample), bool)

        def estimate(batch: Batch) -> tuple[Floats, Bools]:
            residuals = batch.residuals()
            return self.correlations(residuals, batch.slice_index), ~residuals.noiseless()

        width = tile_width(sample.design.timeline.n_rows)
        for voxels, (estimates, noisy) in sample.map(estimate, sample.usable, width):
            modelled[voxels] = noisy[: len(voxels)]
            correlations[voxels] = estimates[: len(voxels)] * modelled[voxels, None]
        return correlations, modelled

    def _lags_within_best_order(self, correlations: Floats) -> Bools:
        """Whether each lag lies within the order that AICc chooses: voxels × order.

        The correction for bias magnifies chance, which AICc would take for structure. So it
        judges the correlations that the residuals themselves show.
        """
        attenuated = np.zeros_like(correlations)
        for slice_index, autocovariance in self.by_slice.items():
            in_slice = self.sample.slices == slice_index
            attenuated[in_slice] = correlations[in_slice] @ autocovariance.attenuation
        orders = best_orders(levinson(attenuated.T).T, self.sample.design.dof)
        return np.arange(self.order) < orders[:, None]

    def _update_from_gls(self, correlations: Floats, partials: Floats, where: Bools) -> None:
        """Overwrite ``correlations`` in the voxels ``where``, from a fit under ``partials``."""

        def estimate(batch: Batch) -> Floats:
            autocovariance = self.by_slice[batch.slice_index]
            return correlations_of(autocovariance.from_gls(batch, partials[batch.voxels]))

        for voxels, estimates in self.sample.map(estimate, where):
            correlations[voxels] = estimates

    def estimate(
        self, choose: bool, iterate: bool, smooth: Smoother | None
    ) -> tuple[Floats, Bools]:
        """Estimate the autoregression in every voxel.

        Parameters
        ----------
        choose : bool
            Whether AICc lowers the order in each voxel.
        iterate : bool
            Whether to alternate between the GLS fit and the estimate until that settles.
        smooth : callable or None
            Smooths the autocorrelations across voxels.

        Returns
        -------
        partials : ndarray, shape (voxels, order)
            The partial autocorrelations, which are zero beyond a voxel's chosen order.
        modelled : ndarray of bool, shape (voxels,)
            Whether the voxel has noise.
        """
        correlations, modelled = self.first_pass()

        def smoothed(values: Floats) -> Floats:
            return smooth(values, modelled) if smooth else values

        partials = levinson(smoothed(correlations).T).T
        if choose:
            # The order is chosen once: a choice that could change might never settle.
            used_lags = self._lags_within_best_order(smoothed(correlations))
        else:
            used_lags = np.ones(self.order, bool)
        partials *= used_lags
        if not iterate:
            return partials, modelled

        unsettled = modelled
        for _ in range(_MAX_ROUNDS):
            if not unsettled.any():
                break
            self._update_from_gls(correlations, partials, unsettled)
            previous = partials
            partials = levinson(smoothed(correlations).T).T * used_lags
            unsettled = modelled & (np.abs(partials - previous).max(axis=1) > _TOLERANCE)
        if unsettled.any():
            log.warning(
                "the noise estimates had not converged in %d voxels after %d iterations",
                np.count_nonzero(unsettled),
                _MAX_ROUNDS,
            )
        return partials, modelled
