"""The time series of chosen voxels, read once, and held in memory or in a temporary file."""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.threads import Workers
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.spool import BLOCK_BYTES, Spool, row_blocks

_VOLUMES_AT_ONCE = 32  # two cache lines of a voxel's series


class MaskedSeries:
    """``finite`` and ``nonzero`` describe each voxel that was read, at the ``kept`` volumes."""

    def __init__(
        self, dataset: Dataset, voxels: Ints, kept: Ints, in_memory: bool, workers: Workers
    ) -> None:
        count, length = len(voxels), len(dataset)
        self._dataset, self._span = dataset, (int(voxels[0]), int(voxels[-1]) + 1)
        self._within = voxels - voxels[0]
        self._offsets: Floats | None = None
        if not dataset.single:
            first = self._volume(int(kept[0])).astype(np.float64)
            self._offsets = np.where(np.isfinite(first), first, 0)
        self._store = (
            np.empty((count, length), np.float32) if in_memory else Spool(count, length, 0)
        )
        self._rows = np.arange(count)
        self._is_kept = np.zeros(length, bool)
        self._is_kept[kept] = True
        self.finite: Bools = np.ones(count, bool)
        self.nonzero: Bools = np.zeros(count, bool) if self._offsets is None else self._offsets != 0

        if not (in_memory and dataset.seekable):
            workers = Workers(1, workers.progress)
        room = max(BLOCK_BYTES, in_memory * count * length // 3) // workers.jobs
        batches = chunks(np.arange(length), int(np.clip(room // (4 * count), 1, _VOLUMES_AT_ONCE)))
        for size, finite, nonzero in workers.map(self._read, batches):
            self.finite &= finite
            self.nonzero |= nonzero
            workers.progress("read", size / length)

    def _volume(self, index: int) -> np.ndarray:
        return self._dataset.readers[index](*self._span).take(
            self._within, mode="clip"
        )  # no bounds check

    def _read(self, volumes: Ints) -> tuple[int, Bools, Bools]:
        block = np.empty((len(volumes), len(self._within)), np.float32)
        finite, nonzero = np.ones(block.shape[1], bool), np.zeros(block.shape[1], bool)
        for row, index in zip(block, volumes.tolist(), strict=True):
            values = self._volume(index)
            with np.errstate(over="ignore"):
                row[:] = values if self._offsets is None else values - self._offsets
            if self._is_kept[index]:
                finite &= np.isfinite(row)
                nonzero |= row != 0
        if isinstance(self._store, Spool):
            self._store.put(volumes, block.T)
        else:
            self._store[:, volumes[0] : volumes[-1] + 1] = block.T
        return len(volumes), finite, nonzero

    def keep(self, wanted: Bools) -> None:
        """Forget the other voxels; those kept are renumbered from zero."""
        if wanted.all():
            return
        self._rows = self._rows[wanted]
        if self._offsets is not None:
            self._offsets = self._offsets[wanted]
        if not isinstance(self._store, Spool):
            for rows in row_blocks(len(self._rows), self._store[0].nbytes):
                self._store[rows] = self._store[self._rows[rows]]
            self._rows = np.arange(len(self._rows))

    def piece(self, span: slice) -> Series:
        rows, offsets = self._rows[span], None if self._offsets is None else self._offsets[span]
        if not isinstance(self._store, Spool):
            return Series(self._store[rows[0] : rows[-1] + 1], offsets)
        values, first = np.empty((len(rows), self._store.n_columns), np.float32), int(rows[0])
        for block in self._store.blocks(first, int(rows[-1]) + 1):
            start, stop = np.searchsorted(rows, [first, first + len(block)])
            values[start:stop] = block[rows[start:stop] - first]
            first += len(block)
        return Series(values, offsets)
