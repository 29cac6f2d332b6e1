"""How much serial correlation is left in residuals.

The statistic is that of Ljung and Box (1978), with each lag weighted by the number of pairs of
volumes that it has. `LjungBox` gives the formula.
"""

import math

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, column_dots, round_up
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.native.calls import lag_products
from nipype_reml.engine.native.tiles import BLOCK, LAGS, as_tile, require_tile
from nipype_reml.engine.stats.tails import f_tail

NOT_WHITE = 0.05  # the share of failing voxels, 50 times the nominal one, that calls for advice
_TEST_LEVEL = 0.001
_MIN_VOXELS = 20  # a share of fewer says nothing
_INFINITE_DOF = 1e9  # with this denominator, F is χ² divided by its degrees of freedom


def mean_square_quantile(count: float, z: float) -> float:
    """The quantile of χ²/``count``, with ``count`` degrees of freedom, at the normal deviate z.

    This is the approximation of Wilson and Hilferty (1931).

    >>> round(mean_square_quantile(10, 1.645), 2)  # χ² with 10 degrees of freedom is 18.3 there
    1.83
    """
    variance = 2 / (9 * count)
    return (1 - variance + z * math.sqrt(variance)) ** 3


def effective_count(products: Floats, dof: float, count: int) -> float:
    """The effective number of independent series among ``count`` that may be correlated.

    It is the number of independent series whose sample covariance would be as far from the
    identity.

    ``products`` are the inner products of ``count`` white series, each with ``dof`` degrees of
    freedom. Any matrix with the same nonzero eigenvalues will do.
    """
    spread = dof * float(np.vdot(products, products) / products.trace() ** 2) - 1
    return min(max((dof - 1) / max(spread, 1e-9), 1), count)


class LagProducts:
    """Σ y(t)·y(t+k) over pairs of kept volumes in one run, for k = 0..max_lag.

    ``pairs[k]`` is the number of such pairs at lag k.
    """

    def __init__(self, timeline: Timeline, max_lag: int) -> None:
        self._n_rows = timeline.n_rows
        self._max_lag = max_lag
        self._padded_lags = round_up(max_lag + 1, LAGS)
        self._runs: list[Ints] = []  # for each run, the tile's row at each time, or −1
        for first_row, rows in timeline.run_layouts:
            run = np.full(round_up(len(rows), BLOCK) + self._padded_lags, -1, np.int64)
            run[: len(rows)] = np.where(rows < 0, -1, first_row + rows)
            self._runs.append(run)
        self.pairs = self(as_tile(np.ones((timeline.n_rows, 1))))[:, 0]

    def __call__(self, tile: Floats) -> Floats:
        """The sums for each column of a double-precision tile: (max_lag + 1) × voxels."""
        require_tile(tile, self._n_rows, np.float64)
        return lag_products(tile, self._runs, self._padded_lags)[: self._max_lag + 1]


def _max_lag(timeline: Timeline, n_columns: int) -> int:
    """The number of lags to test: more than the design has columns, but at most half a run."""
    if len(timeline.run_starts) == 1:
        shortest_run = timeline.n_rows
    else:
        shortest_run = int(timeline.run_lengths.min())
    extra_lags = min(shortest_run // 8, round(3 * math.log(shortest_run)))
    return max(min(n_columns + 2 + extra_lags, shortest_run // 2), 3)


class LjungBox:
    """The Ljung-Box statistic n(n+2)·Σₖ cₖ²/nₖ over lags 1..h, for series with gaps.

    Of n kept volumes, nₖ pairs lie k apart, and cₖ is the autocorrelation at that lag. For white
    noise the statistic is near χ² with ``dof`` = h − 2 degrees of freedom; h is ``max_lag``.
    """

    def __init__(self, timeline: Timeline, n_columns: int) -> None:
        self.max_lag = _max_lag(timeline, n_columns)
        self.dof = self.max_lag - 2
        self._products = LagProducts(timeline, self.max_lag)
        n = timeline.n_rows
        pairs = self._products.pairs[1:, None]
        self._weights = np.where(pairs > 1, n * (n + 2) / np.maximum(pairs, 1), 0)

    def __call__(self, whitened: Floats) -> Floats:
        """The statistic for each column of a tile of whitened residuals."""
        sums = self._products(whitened)
        correlations = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
        return column_dots(correlations, correlations * self._weights)

    def expected_excess(self, basis: Basis) -> float:
        """What the regression alone adds to the statistic, even if the noise is white."""
        orthonormal = basis.by_run.orthonormal().values
        hat_matrix_sums = self._products(as_tile(orthonormal)).sum(axis=1)  # along each diagonal
        correlation_bias = hat_matrix_sums[1:] / basis.dof
        return float(correlation_bias**2 @ self._weights[:, 0])


def share_not_white(design: Design, ljung_box: Floats) -> float:
    """The share of voxels whose whitened residuals fail the test at p = 0.001.

    ``ljung_box`` is each voxel's statistic. Those with 0 were not fitted, and do not count.
    """
    statistics = ljung_box[ljung_box > 0]
    if len(statistics) < _MIN_VOXELS:
        return 0.0
    test = LjungBox(design.timeline, design.n_columns)
    excess = test.expected_excess(design.bases[0])
    # A noncentral χ², taken as a scaled central one with the same mean and variance.
    mean = test.dof + excess
    matched_dof = mean**2 / (mean + excess)
    p_values = f_tail(statistics / mean, matched_dof, _INFINITE_DOF)
    return float(np.mean(p_values < _TEST_LEVEL))
