"""Voxel time series in memory, and what makes one unfit to model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nipype_reml.engine.arrays import (
    BLOCK,
    PANEL,
    SQUARE,
    Bools,
    Floats,
    Ints,
    address,
    column_dots,
    kernel,
    new_tile,
    round_up,
)
from nipype_reml.engine.glm.basis import Basis

_ROUNDING = 6e-8  # half a unit in the last place of a float32, at most


@dataclass(frozen=True, eq=False)
class Series:
    """Voxel v at volume t is ``values[v, t] + offsets[v]``.

    The offsets let single precision hold data whose mean dwarfs their variation.
    """

    values: Floats
    offsets: Floats | None = None

    def __len__(self) -> int:
        return len(self.values)

    def tile(self, voxels: Ints, volumes: Ints) -> Floats:
        """A double-precision tile of these voxels. The last one repeats to fill its width."""
        count, length = self.values.shape
        if voxels.min() < 0 or voxels.max() >= count or volumes.max() >= length:
            raise IndexError(f"voxels or volumes outside {count} series of length {length}")
        width = round_up(len(voxels), PANEL)
        padded = np.full(width + SQUARE, voxels[-1], np.int64)
        padded[: len(voxels)] = voxels
        tile, itemsize = new_tile(len(volumes), width), self.values.itemsize
        if self.values.strides[1] == itemsize and length >= SQUARE:
            # Volumes that are not wanted go to the spare row.
            row_starts = np.full(length, round_up(len(volumes), BLOCK) * width, np.int64)
            row_starts[volumes] = np.arange(0, tile.size, width)
            starts = padded * (self.values.strides[0] // itemsize)
            tables = address(self.values), address(starts), address(row_starts)
            kernel("gather", self.values.dtype)(*tables, length, width, address(tile))
        else:
            tile[:] = self.values.T[volumes[:, None], padded[:width]]
        if self.offsets is not None:
            tile += self.offsets[padded[:width]]
        return tile


class Residuals:
    """Some voxels' series, less a fit. ``noiseless`` marks those that are constant, or that
    leave only the rounding of the data: no statistic can be estimated there.
    """

    def __init__(
        self,
        series: Series,
        voxels: Ints,
        kept: Ints,
        basis: Basis,
        fit: Callable[[Floats], Floats],
    ) -> None:
        self._source = series, voxels, kept
        self.tile = series.tile(voxels, kept)
        self._flat = (self.tile[:: len(kept) // 5 + 1] == self.tile[0]).all(axis=0)
        self.coefficients = fit(self.tile)
        self.energy = basis.removal.add_to(self.tile, self.coefficients)

    def noiseless(self) -> Bools:
        series, voxels, kept = self._source
        faint = self.energy <= 1e-10 * column_dots(self.coefficients, self.coefficients)
        found: Bools = self.energy == 0
        if (close := np.flatnonzero((self._flat | faint)[: len(voxels)])).size:
            data = series.tile(voxels[close], kept)[:, : len(close)]
            changes = data - data[0]
            energy, variation = (data * data).sum(axis=0), (changes * changes).sum(axis=0)
            # Values that a float32 cannot hold were stored more finely, or less an offset.
            with np.errstate(over="ignore"):
                coarse = (data.astype(np.float32) == data).all(axis=0)
            floor = _ROUNDING**2 * np.where(coarse, energy, variation + 1e-13 * energy)
            found[close] = (variation == 0) | (self.energy[close] <= floor)
        return found
