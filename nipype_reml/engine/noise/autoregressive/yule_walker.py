"""Autoregressive noise from the autocovariances of residuals, less the regression's bias."""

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
from nipype_reml.engine.noise.sample import Batch, Sample
from nipype_reml.engine.stats.diagnostics import LagProducts
from nipype_reml.errors import log

# From each voxel's values (voxels × k), and where they are known, to smoothed values.
Smoother = Callable[[Floats, Bools], Floats]

_WEAKEST = 0.02  # a pattern of lags that the regression removes more fully is not restored
_TOLERANCE = 1e-4
_MAX_ROUNDS = 50


def _both_neighbours(columns: Floats, timeline: Timeline, lag: int) -> Floats:
    """S·columns, where S has 1 for each pair of rows ``lag`` apart in one run."""
    if not lag:
        return columns
    clock = timeline.clock(lag)
    later = np.searchsorted(clock, clock + lag).clip(max=len(clock) - 1)
    early = np.flatnonzero(clock[later] == clock + lag)
    total = np.zeros_like(columns)
    total[early] = columns[later[early]]
    total[later[early]] += columns[early]
    return total


class Autocovariance:
    """Estimates at lags 0 to ``order`` from the residuals of one design.

    With M the residual-forming matrix, E[r′Sⱼr] = Σₖ tr(M Sⱼ M Sₖ)·γₖ (Worsley et al. 2002).
    """

    def __init__(self, basis: Basis, timeline: Timeline, order: int) -> None:
        self._basis, self._timeline = basis, timeline
        self._products = LagProducts(timeline, order)
        self._sides = np.array([1, *[2] * order])
        q = np.linalg.qr(basis.columns)[0]
        shifted = np.array([_both_neighbours(q, timeline, lag) for lag in range(order + 1)])
        outer, inner = shifted.reshape(order + 1, -1), (q.T @ shifted).reshape(order + 1, -1)
        counts = self._products.pairs * self._sides
        expected = np.diag(counts) - 2 * outer @ outer.T + inner @ inner.T
        # Solve for the departure from white noise, so that what cannot be known stays white.
        scale = np.maximum(counts, 1) ** -0.5
        values, vectors = np.linalg.eigh(expected * scale * scale[:, None])
        vectors = (vectors * scale[:, None])[:, values > _WEAKEST]
        inverse = vectors / values[values > _WEAKEST] @ vectors.T
        white = np.eye(order + 1)[0]
        inverse += np.outer(white - inverse @ expected[0], white) / expected[0, 0]
        self._correction = multiplier(inverse * self._sides)
        # From correlations back to the part of them that residuals show.
        self.visible: Floats = expected[1:, 1:] / (2 * expected[0, 0])

    def from_least_squares(self, residuals: Floats) -> Floats:
        return self._correction @ self._products(residuals)

    @cached_property
    def _basis_products(self) -> Floats:
        z, lags = self._basis.columns, range(len(self._sides))
        return np.array(
            [z.T @ _both_neighbours(z, self._timeline, k) / self._sides[k] for k in lags]
        )

    def from_gls(self, batch: Batch, partials: Floats) -> Floats:
        """GLS residuals e have E[ee′] = σ²R − Z·cov(coefficients)·Z′, so that much is put back."""
        solver, count = (
            Autoregression().solver(partials, self._basis, self._timeline),
            len(partials),
        )
        residuals = batch.residuals(solver.coefficients).tile
        whitened, roots = solver.whiten(residuals), solver.times_root(np.eye(self._basis.rank))
        variance = column_dots(whitened, whitened)[:count] / self._basis.dof
        removed = np.einsum("kij,vij->kv", self._basis_products, roots @ roots.mT) * variance
        sums = self._products(residuals)[:, :count] + removed
        return sums / np.maximum(self._products.pairs, 1)[:, None]


def correlations_of(covariances: Floats) -> Floats:
    """Voxels × lags 1 to p, from lags 0 to p × voxels."""
    return (covariances[1:] / np.where(covariances[0] > 0, covariances[0], np.inf)).T


def best_orders(partials: Floats, n: int) -> Ints:
    """The order with the least AICc in each voxel, given ``partials`` (voxels × p)."""
    orders = np.arange(partials.shape[1] + 1)
    log_variances = np.pad(np.cumsum(np.log1p(-(partials**2)), axis=1), [(0, 0), (1, 0)])
    return (n * log_variances + 2 * (orders + 1) * n / (n - orders - 2)).argmin(axis=1)


class YuleWalker:
    def __init__(self, sample: Sample, order: int) -> None:
        self.sample, self.order, timeline = sample, order, sample.design.timeline
        self.by_slice = {
            index: Autocovariance(sample.design.bases[index], timeline, order)
            for index in set(sample.slices.tolist())
        }

    def correlations(self, residuals: Residuals, slice_index: int) -> Floats:
        return correlations_of(self.by_slice[slice_index].from_least_squares(residuals.tile))

    def first_pass(self) -> tuple[Floats, Bools]:
        """Each voxel's correlations from least squares, and whether it has noise."""
        sample = self.sample
        found, modelled = np.zeros((len(sample), self.order)), np.zeros(len(sample), bool)

        def estimate(batch: Batch) -> tuple[Floats, Bools]:
            residuals = batch.residuals()
            return self.correlations(residuals, batch.slice_index), ~residuals.noiseless()

        width = tile_width(sample.design.timeline.n_rows)
        for voxels, (values, noisy) in sample.map(estimate, sample.usable, width):
            modelled[voxels] = noisy[: len(voxels)]
            found[voxels] = values[: len(voxels)] * modelled[voxels, None]
        return found, modelled

    def _within_best_order(self, correlations: Floats) -> Bools:
        """The correction for bias magnifies chance, which AICc would take for structure. So it
        judges what the residuals themselves show.
        """
        shown = np.zeros_like(correlations)
        for index, estimator in self.by_slice.items():
            own = self.sample.slices == index
            shown[own] = correlations[own] @ estimator.visible
        orders = best_orders(levinson(shown.T).T, self.sample.design.dof)
        return np.arange(self.order) < orders[:, None]

    def estimate(
        self, choose: bool, iterate: bool, smooth: Smoother | None
    ) -> tuple[Floats, Bools]:
        """Partial autocorrelations (voxels × p), and which voxels have noise."""
        correlations, modelled = self.first_pass()

        def current() -> Floats:
            return smooth(correlations, modelled) if smooth else correlations

        def solved() -> Floats:
            return levinson(current().T).T

        partials, active = solved(), modelled & iterate
        # The order is chosen once: a choice that could change might never settle.
        within = self._within_best_order(current()) if choose else True
        partials *= within

        def again(batch: Batch) -> Floats:
            estimator = self.by_slice[batch.slice_index]
            return correlations_of(estimator.from_gls(batch, partials[batch.voxels]))

        for _ in range(_MAX_ROUNDS):
            if not active.any():
                break
            for voxels, values in self.sample.map(again, active):
                correlations[voxels] = values
            before, partials = partials, solved() * within
            active = modelled & (np.abs(partials - before).max(axis=1) > _TOLERANCE)
        if unsettled := np.count_nonzero(active):
            log.warning(
                "the iteration had not settled in %d voxels after %d rounds", unsettled, _MAX_ROUNDS
            )
        return partials, modelled
