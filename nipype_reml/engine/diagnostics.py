"""How much serial correlation is left in residuals."""

import math

import numpy as np

from nipype_reml.engine.arrays import Floats, address, as_tile, kernel, new_tile, round_up
from nipype_reml.engine.operators import BLOCK
from nipype_reml.engine.timeline import Timeline


def lag_products(tile: Floats, timeline: Timeline, max_lag: int) -> Floats:
    """Σ y(t)·y(t+k) over pairs of kept volumes in one run, for k = 0..max_lag, in each column."""
    lags, width = round_up(max_lag + 1, BLOCK), tile.shape[1]
    sums = as_tile(np.zeros((lags, width)))
    spaced = new_tile(int(timeline.run_lengths.max()) + lags, sums.shape[1])
    accumulate = kernel("lag_products")
    bounds = np.searchsorted(timeline.kept, timeline.run_starts).tolist()
    for first, stop in zip(bounds, [*bounds[1:], len(tile)], strict=True):
        if first < stop:
            times = timeline.kept[first:stop] - timeline.kept[first]
            length = int(times[-1]) + 1
            spaced[: length + lags] = 0
            spaced[times, :width] = tile[first:stop]
            accumulate(address(spaced), length, lags, sums.shape[1], address(sums))
    return sums[: max_lag + 1, :width]


class LjungBox:
    """n(n+2)·Σₖ cₖ²/nₖ over lags 1..h, for series with gaps. It is near χ² with h − 2 d.f."""

    def __init__(self, timeline: Timeline, n_columns: int) -> None:
        self._timeline = timeline
        rows = timeline.n_rows
        shortest = rows if len(timeline.run_starts) == 1 else int(timeline.run_lengths.min())
        extra = min(shortest // 8, round(3 * math.log(shortest)))
        self.max_lag = max(min(n_columns + 2 + extra, shortest // 2), 3)
        self.dof = self.max_lag - 2
        pairs = lag_products(np.ones((rows, 1)), timeline, self.max_lag)[1:]
        self._weights = np.where(pairs > 1, rows * (rows + 2) / np.maximum(pairs, 1), 0)

    def __call__(self, whitened: Floats) -> Floats:
        sums = lag_products(whitened, self._timeline, self.max_lag)
        correlations = sums[1:] / np.where(sums[0] > 0, sums[0], 1)
        return (correlations**2 * self._weights).sum(axis=0)
