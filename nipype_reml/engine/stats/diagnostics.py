"""How much serial correlation is left in residuals."""

import math

import numpy as np

from nipype_reml.engine.arrays import (
    BLOCK,
    LAGS,
    PANEL,
    Floats,
    address,
    as_tile,
    column_dots,
    kernel,
    new_tile,
    require_tile,
    round_up,
)
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.stats.tails import f_tail

NOT_WHITE = 0.05  # the share of failing voxels, 50 times the nominal one, that calls for advice


class LagProducts:
    """Σ y(t)·y(t+k) over pairs of kept volumes in one run, for k = 0..max_lag."""

    def __init__(self, timeline: Timeline, max_lag: int) -> None:
        self._n_rows, self._max_lag = timeline.n_rows, max_lag
        self._lags = round_up(max_lag + 1, LAGS)
        self._runs = []  # for each, the row at each time, or −1
        for first, rows in timeline.run_layouts:
            places = np.full(round_up(len(rows), BLOCK) + self._lags, -1, np.int64)
            places[: len(rows)] = np.where(rows < 0, -1, first + rows)
            self._runs.append(places)
        self.pairs = self(as_tile(np.ones((timeline.n_rows, 1))))[:, 0]

    def __call__(self, tile: Floats) -> Floats:
        """Lags × the tile's columns."""
        require_tile(tile, self._n_rows, np.float64)
        sums = np.zeros((self._lags, tile.shape[1]))
        scratch = new_tile(max(map(len, self._runs)), PANEL // 4)
        for places in self._runs:
            sizes = len(places) - self._lags, self._lags, tile.shape[1]
            kernel("lag_products")(
                address(tile), address(places), *sizes, address(scratch), address(sums)
            )
        return sums[: self._max_lag + 1]


class LjungBox:
    """n(n+2)·Σₖ cₖ²/nₖ over lags 1..h, for series with gaps. It is near χ² with h − 2 d.f."""

    def __init__(self, timeline: Timeline, n_columns: int) -> None:
        rows = timeline.n_rows
        shortest = rows if len(timeline.run_starts) == 1 else int(timeline.run_lengths.min())
        extra = min(shortest // 8, round(3 * math.log(shortest)))
        self.max_lag = max(min(n_columns + 2 + extra, shortest // 2), 3)
        self.dof = self.max_lag - 2
        self._products = LagProducts(timeline, self.max_lag)
        pairs = self._products.pairs[1:, None]
        self._weights = np.where(pairs > 1, rows * (rows + 2) / np.maximum(pairs, 1), 0)

    def __call__(self, whitened: Floats) -> Floats:
        sums = self._products(whitened)
        correlations = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
        return column_dots(correlations, correlations * self._weights)

    def expected_excess(self, basis: Basis) -> float:
        """What the regression alone adds to the statistic, even if the noise is white."""
        sums = self._products(as_tile(np.linalg.qr(basis.columns)[0])).sum(axis=1)
        return float((sums[1:] / basis.dof) ** 2 @ self._weights[:, 0])


def share_not_white(design: Design, ljung_box: Floats) -> float:
    """The share of voxels whose whitened residuals fail the test at p = 0.001."""
    test = LjungBox(design.timeline, design.n_columns)
    excess, values = test.expected_excess(design.bases[0]), ljung_box[ljung_box > 0]
    # A noncentral χ², taken as a scaled central one with the same mean and variance.
    mean = test.dof + excess
    p = f_tail(values / mean, mean**2 / (mean + excess), 1e9)
    return float(np.mean(p < 0.001)) if len(values) >= 20 else 0.0
