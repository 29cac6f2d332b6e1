"""Voxel time series in memory, and what makes one unfit to model."""

from dataclasses import dataclass

import numpy as np

from nipype_reml.engine.arrays import (
    PANEL,
    Bools,
    Floats,
    Ints,
    address,
    column_dots,
    kernel,
    new_tile,
    round_up,
)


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
        padded = np.full(round_up(len(voxels), PANEL), voxels[-1], np.int64)
        padded[: len(voxels)] = voxels
        voxel_step, volume_step = (step // self.values.itemsize for step in self.values.strides)
        voxel_offsets, row_offsets = padded * voxel_step, volumes.astype(np.int64) * volume_step
        tile = new_tile(len(volumes), len(padded))
        kernel("gather", self.values.dtype)(
            address(self.values),
            address(voxel_offsets),
            address(row_offsets),
            *tile.shape,
            address(tile),
        )
        if self.offsets is not None:
            tile += self.offsets[padded]
        return tile


def noiseless(data: Floats, residual_energy: Floats) -> Bools:
    """Voxels of a tile that are constant, or whose residuals are only the rounding of the data.

    No noise model, and so no statistic, can be estimated in them.
    """
    found = np.zeros(data.shape[1], bool)
    level = data[0]
    energy = column_dots(data, data)
    # Half a unit in the last place of a float32 is at most 6e-8 of the value.
    close = np.flatnonzero((residual_energy <= 6e-8**2 * energy) | (level == data[-1]))
    if close.size:
        columns = data[:, close]
        changes = columns - level[close]
        # Values that a float32 cannot hold were stored more finely, or relative to an offset.
        with np.errstate(over="ignore"):
            coarse = (columns.astype(np.float32) == columns).all(axis=0)
        variation = column_dots(changes, changes)
        floor = np.where(coarse, energy[close], variation + 1e-13 * energy[close])
        found[close] = (variation == 0) | (residual_energy[close] <= 6e-8**2 * floor)
    return found
