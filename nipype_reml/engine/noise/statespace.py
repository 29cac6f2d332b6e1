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
    PITCH,
    Floats,
    Ints,
    address,
    chunks,
    kernel,
    new_tile,
    require_tile,
    round_up,
)
from nipype_reml.engine.glm.basis import Basis
from nipype_reml.engine.glm.timeline import Timeline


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


def _pitched(values: Floats) -> Floats:
    """The last voxel is repeated, as `Series.tile` repeats it."""
    rows = new_tile(len(values), PITCH)
    rows[:, : values.shape[1]], rows[:, values.shape[1] :] = values, values[:, -1:]
    return rows


class VoxelSolver:
    """A `Solver` for up to PANEL voxels with their own coefficients ``phi`` and shock ``loading``.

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
        (order, self._count), self._rank, self._n_rows = phi.shape, basis.rank, timeline.n_rows
        if self._count > PANEL:
            raise ValueError(f"one solver takes {PANEL} voxels, not {self._count}")
        self._phi, loading, first_row = map(_pitched, (phi, loading, first_row))
        self._runs, size = _runs(basis, timeline, memory), self._rank + 1
        self._predictions = new_tile(int(timeline.run_lengths.max()) + order, PANEL // 2)
        self._lower = new_tile(size * size, PITCH)
        self._lower[:] = 0
        self._held: list[tuple[Floats, Ints, Floats]] = []  # gains, kernel's model, whitened basis
        self.log_det = np.zeros(self._count)
        for run in self._runs:
            gains = self._gains(run, loading, first_row)
            scales = gains[: -order - 1 : order + 1, : self._count][run.observed > 0]
            self.log_det -= 2 * np.log(scales).sum(axis=0)
            tables = self._phi, gains, self._predictions, run.rows, run.slots
            model = np.array([*map(address, tables), len(run.rows), order], np.int64)
            whitened, shape = new_tile(run.columns.size, PANEL), run.columns.shape
            kernel("filter_columns")(
                address(model), address(run.columns), *shape, address(whitened)
            )
            kernel("add_gram")(
                address(whitened), address(run.places), *shape, size, address(self._lower)
            )
            self._held.append((gains, model, whitened))
        kernel("cholesky")(address(self._lower), self._rank, size)
        diagonal = self._lower[:: size + 1][:-1, : self._count]
        self.design_term = 2 * np.log(diagonal).sum(axis=0) + basis.log_scale

    def _gains(self, run: _Run, loading: Floats, first_row: Floats) -> Floats:
        order, steps = len(self._phi), len(run.observed)
        gains, scratch = new_tile((steps + 1) * (order + 1), PITCH), new_tile((order + 2) ** 2, 8)
        gains[-order - 1], gains[-order:] = 1, 0
        inputs = map(address, (self._phi, loading, run.observed, first_row))
        kernel("kalman_gains")(*inputs, steps, order, address(scratch), address(gains))
        return gains

    def _substitute(self, values: Floats, backward: bool = False) -> None:
        """L⁻¹ or L⁻ᵀ on each ``rank`` rows of ``values``."""
        rank, last = self._rank, (self._rank - 1) * backward
        row, column = (rank + 1) * PITCH, PITCH
        steps = (-column, -row, rank) if backward else (row, column, rank)
        corner, first = address(self._lower) + 8 * last * (row + column), address(values[last:])
        kernel("substitute")(
            corner, *steps, first, -PANEL if backward else PANEL, len(values) // rank
        )

    def whiten(self, tile: Floats) -> Floats:
        require_tile(tile, self._n_rows, np.float64)
        if tile.shape[1] != PANEL:
            raise ValueError(f"a solver for {self._count} voxels was given {tile.shape[1]}")
        result = new_tile(self._n_rows, PANEL)
        for run, (_, model, _) in zip(self._runs, self._held, strict=True):
            kernel("filter_tile")(*map(address, (model, tile[run.first :], result[run.first :])))
        return result

    def coefficients(self, tile: Floats) -> Floats:
        white = self.whiten(tile)
        sums = new_tile(self._rank, PANEL)  # a tile has a spare row, for the padding's sums
        sums[:] = 0
        for run, (_, _, whitened) in zip(self._runs, self._held, strict=True):
            tables = address(whitened), address(run.places), *run.columns.shape
            kernel("add_projections")(*tables, address(white[run.first :]), address(sums))
        self._substitute(sums)
        self._substitute(sums, backward=True)
        return sums

    def times_root(self, rows: Floats) -> Floats:
        values = new_tile(rows.size, PANEL)
        values[:] = rows.reshape(-1, 1)
        self._substitute(values)
        return values[:, : self._count].T.reshape(self._count, *rows.shape)
