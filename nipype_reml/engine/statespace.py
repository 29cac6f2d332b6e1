"""Generalised least squares where every voxel has ARMA noise of its own.

A Kalman filter whitens exactly, across censored volumes. Its state s holds what the past
contributes to this volume and to the next few:

    u = y if the volume is kept, else s₀        e = u − s₀        whitened = e / √F
    sⱼ ← sⱼ₊₁ + φⱼ·u + gⱼ·e

F and g come from the state's covariance. For a pure autoregression of order p they are 1 and 0
once p volumes in a row are kept, so they are worked out only near starts and gaps.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from nipype_reml.engine.arrays import (
    BLOCK,
    PANEL,
    Floats,
    Ints,
    address,
    as_tile,
    chunks,
    kernel,
    new_tile,
    require_tile,
    round_up,
)
from nipype_reml.engine.basis import Basis
from nipype_reml.engine.timeline import Timeline


def voxel_batches(count: int) -> list[Ints]:
    """As many voxels as one solver should take."""
    return list(chunks(np.arange(count), PANEL))


@dataclass(frozen=True)
class _Run:
    """What the kernels need to know of one run, whatever the noise."""

    first: int  # row of the design
    rows: Ints  # at each volume, counted from `first`; −1 if censored
    slots: Ints  # at each volume, its row in the table of gains; the last row is the steady one
    observed: Floats  # at each volume that has a row of its own
    columns: Floats  # of the basis, those not zero in this run, as rows, padded to whole blocks
    places: Ints  # their numbers; padding points at a spare place


@lru_cache(maxsize=8)
def _runs(basis: Basis, timeline: Timeline, memory: int | None) -> list[_Run]:
    found = []
    for first, rows in timeline.run_layouts:
        time, part = np.arange(len(rows)), basis.columns[first : first + rows[-1] + 1]
        last_gap = np.maximum.accumulate(np.where(rows < 0, time, -1))
        changing = time >= 0 if memory is None else time - last_gap <= memory
        slots = np.where(changing, np.cumsum(changing) - 1, changing.sum()).astype(np.int64)
        used = np.flatnonzero(part.any(axis=0))
        places = np.full(round_up(len(used), BLOCK), basis.rank, np.int64)
        columns = np.zeros((len(places), len(part)))
        places[: len(used)], columns[: len(used)] = used, part.T[used]
        found.append(_Run(first, rows, slots, (rows[changing] >= 0) * 1.0, columns, places))
    return found


def stationary_covariance(phi: Floats, loading: Floats, first_row: Floats) -> Floats:
    """The state's covariance, bordered with zeros, from its first row. All end in voxels."""
    order, width = phi.shape
    top = np.vstack([first_row, np.zeros(width)])
    on_phi = phi * top[0] + top[1:]
    covariance = np.zeros((order + 1, order + 1, width))
    for i in reversed(range(order)):
        change = on_phi[i] * phi[i:] + phi[i] * top[i + 1 :] + loading[i] * loading[i:]
        covariance[i, i:order] = covariance[i + 1, i + 1 :] + change
    return covariance


def _widened(values: Floats) -> Floats:
    """A tile, with the last voxel repeated as `Series.tile` repeats it."""
    tile = as_tile(values)
    tile[:, values.shape[1] :] = values[:, -1:]
    return tile


class VoxelSolver:
    """A `Solver` for voxels with their own coefficients ``phi`` and shock ``loading``.

    Those, and ``first_row``, the covariance of each state with the series, are order × voxels.
    The gains are steady after ``memory`` kept volumes in a row; if None, never.
    """

    def __init__(
        self,
        phi: Floats,
        loading: Floats,
        first_row: Floats,
        basis: Basis,
        timeline: Timeline,
        memory: int | None,
    ) -> None:
        self._count, self._rank, self._n_rows = phi.shape[1], basis.rank, timeline.n_rows
        self._phi, loading, first_row = map(_widened, (phi, loading, first_row))
        order, width = self._phi.shape
        self._runs = _runs(basis, timeline, memory)
        start = stationary_covariance(self._phi, loading, first_row).reshape(-1, width)
        self._predictions = new_tile(int(timeline.run_lengths.max()) + order, PANEL)
        self._lower = as_tile(np.zeros(((self._rank + 1) ** 2, width)))
        self._held: list[tuple[Floats, Ints, Floats]] = []  # gains, kernel's model, whitened basis
        log_det = np.zeros(width)
        for run in self._runs:
            gains = self._gains(run, loading, as_tile(start))
            log_det -= 2 * np.log(gains[:: order + 1][:-1][run.observed > 0]).sum(axis=0)
            tables = self._phi, gains, self._predictions, run.rows, run.slots
            model = np.array([*map(address, tables), len(run.rows), order], np.int64)
            whitened, shape = new_tile(run.columns.size, width), (*run.columns.shape, width)
            kernel("filter_columns")(
                address(model), address(run.columns), *shape, address(whitened)
            )
            kernel("add_gram")(
                address(whitened), address(run.places), *shape, self._rank + 1, address(self._lower)
            )
            self._held.append((gains, model, whitened))
        kernel("cholesky")(address(self._lower), self._rank, self._rank + 1, width)
        diagonal = self._lower[:: self._rank + 2][:-1, : self._count]
        self.log_det = log_det[: self._count]
        self.design_term = 2 * np.log(diagonal).sum(axis=0) + basis.log_scale

    def _gains(self, run: _Run, loading: Floats, covariance: Floats) -> Floats:
        (order, width), steps = self._phi.shape, len(run.observed)
        gains, scratch = new_tile((steps + 1) * (order + 1), width), new_tile(order + 1, width)
        gains[-order - 1], gains[-order:] = 1, 0
        inputs, outputs = (self._phi, loading, run.observed), (covariance, scratch, gains)
        kernel("kalman_gains")(*map(address, inputs), steps, order, width, *map(address, outputs))
        return gains

    def _substitute(self, values: Floats, backward: bool = False) -> None:
        """L⁻¹ or L⁻ᵀ on each ``rank`` rows of ``values``."""
        rank, width = self._rank, values.shape[1]
        row, column, corner, first = (rank + 1) * width, width, 0, 0
        if backward:
            row, column, corner, first = (
                -column,
                -row,
                (rank - 1) * (row + column),
                (rank - 1) * width,
            )
        matrix = address(self._lower) + 8 * corner, row, column, rank
        sides = address(values) + 8 * first, -width if backward else width, len(values) // rank
        kernel("substitute")(*matrix, *sides, width)

    def whiten(self, tile: Floats) -> Floats:
        require_tile(tile, self._n_rows, np.float64)
        if (width := tile.shape[1]) != self._phi.shape[1]:
            raise ValueError(f"a solver for {self._count} voxels was given a tile of {width}")
        result = new_tile(self._n_rows, width)
        for run, (_, model, _) in zip(self._runs, self._held, strict=True):
            source, target = address(tile[run.first :]), address(result[run.first :])
            kernel("filter_tile")(address(model), source, width, target)
        return result

    def coefficients(self, tile: Floats) -> Floats:
        white, width = self.whiten(tile), tile.shape[1]
        sums = new_tile(self._rank, width)  # a tile has a spare row, for the padding's sums
        sums[:] = 0
        for run, (_, _, whitened) in zip(self._runs, self._held, strict=True):
            tables = address(whitened), address(run.places), *run.columns.shape, width
            kernel("add_projections")(*tables, address(white[run.first :]), address(sums))
        self._substitute(sums)
        self._substitute(sums, backward=True)
        return sums

    def times_root(self, rows: Floats) -> Floats:
        values = new_tile(rows.size, self._phi.shape[1])
        values[:] = rows.reshape(-1, 1)
        self._substitute(values)
        return values[:, : self._count].T.reshape(self._count, *rows.shape)
