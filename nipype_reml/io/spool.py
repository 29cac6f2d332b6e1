"""Arrays that may be too large for memory. Small ones never touch the disk."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, Ints

BLOCK_BYTES = 8 << 20
_CACHE_BYTES = 512 << 10


class _Scratch:
    """An unnamed temporary file, which the system deletes when the process ends.

    It is in ``folder``, or else in TMPDIR. Threads may read and write it at once.
    """

    def __init__(self, folder: Path | None = None) -> None:
        import tempfile

        self._place = str(folder) if folder else f"{tempfile.gettempdir()} (TMPDIR)"
        self._file: IO[bytes] = tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def write(self, values: np.ndarray, offset: int) -> None:
        remaining = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        try:
            while remaining:
                count = os.pwrite(self._file.fileno(), remaining, offset)
                remaining = remaining[count:]
                offset += count
        except OSError as error:
            raise OSError(error.errno, error.strerror, self._place) from None

    def read_into(self, values: np.ndarray, offset: int) -> None:
        remaining = values.reshape(-1).view(np.uint8).data
        while remaining:
            count = os.preadv(self._file.fileno(), [remaining], offset)
            if not count:
                raise OSError(f"a temporary file in {self._place} was cut short")
            remaining = remaining[count:]
            offset += count


class Spool:
    """A float32 table that is filled by columns and read by rows: a transpose through disk.

    A table of more than ``memory`` bytes is gathered in a buffer of a few columns. Each full
    buffer goes to a temporary file, so a stretch of rows costs one read for each buffer.
    """

    def __init__(self, n_rows: int, n_columns: int, memory: int = 2 * BLOCK_BYTES) -> None:
        self.n_rows = n_rows
        self.n_columns = n_columns
        in_memory = 4 * n_rows * n_columns <= memory
        width = n_columns if in_memory else max(BLOCK_BYTES // (4 * n_rows), 1)
        self._buffer = np.empty((n_rows, width), np.float32)
        self._filled = 0  # columns in the buffer
        self._scratch = None if in_memory else _Scratch()
        self._stored = 0  # columns on disk, in blocks as wide as the buffer
        self._order = np.empty(n_columns, np.intp)  # where each column was put

    def put(self, columns: Ints, values: np.ndarray) -> None:
        """Store ``values`` (rows × len(columns)). Each column is put once, in any order."""
        self._order[columns] = self._stored + self._filled + np.arange(len(columns))
        while values.shape[1]:
            if self._scratch and self._filled == self._buffer.shape[1]:
                self._scratch.write(self._buffer, 4 * self.n_rows * self._stored)
                self._stored += self._filled
                self._filled = 0
            room = self._buffer[:, self._filled : self._filled + values.shape[1]]
            n_copied = room.shape[1]
            if not n_copied:
                raise IndexError(f"more than {self.n_columns} columns were put")
            with np.errstate(over="ignore"):
                room[:] = values[:, :n_copied]
            self._filled += n_copied
            values = values[:, n_copied:]

    def _as_stored(self, start: int, stop: int) -> Floats:
        """A stretch of rows, with the columns in the order in which they were put."""
        if not self._scratch:
            return self._buffer[start:stop]
        width = self._buffer.shape[1]
        rows = np.empty((stop - start, self.n_columns), np.float32)
        piece = np.empty((stop - start, width), np.float32)
        for first in range(0, self._stored, width):
            self._scratch.read_into(piece, 4 * (self.n_rows * first + width * start))
            rows[:, first : first + width] = piece
        rows[:, self._stored :] = self._buffer[start:stop, : self._filled]
        return rows

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Floats]:
        """The rows from ``start`` to ``stop``, in blocks of some rows × all columns."""
        stop = self.n_rows if stop is None else stop
        step = max(BLOCK_BYTES // (8 * self.n_columns), 1)
        for first in range(start, stop, step):
            block = self._as_stored(first, min(first + step, stop))
            yield block.take(self._order, axis=1, mode="clip")

    def rows(self) -> Iterator[Floats]:
        for block in self.blocks():
            yield from block


def stretches(rows: Ints) -> Iterator[tuple[int, int]]:
    """The start and stop, within ``rows``, of each run of consecutive numbers."""
    breaks = (np.flatnonzero(np.diff(rows) != 1) + 1).tolist()
    return zip([0, *breaks], [*breaks, len(rows)], strict=True)


class RowStore:
    """A table whose rows are written and read in any order; on disk if over ``memory`` bytes.

    Its temporary file is in ``folder``, or else in TMPDIR.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        memory: int,
        dtype: DTypeLike = np.float64,
        folder: Path | None = None,
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._row_bytes = shape[1] * self.dtype.itemsize
        in_memory = shape[0] * self._row_bytes <= memory
        self._store = np.empty(shape, dtype) if in_memory else _Scratch(folder)

    def __setitem__(self, rows: Ints, values: Floats) -> None:
        if isinstance(self._store, np.ndarray):
            self._store[rows] = values
            return
        values = np.ascontiguousarray(values, self.dtype)
        for start, stop in stretches(rows):
            self._store.write(values[start:stop], int(rows[start]) * self._row_bytes)

    def __getitem__(self, rows: Ints) -> Floats:
        if isinstance(self._store, np.ndarray):
            return self._store.take(rows, axis=0)
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        for start, stop in stretches(rows):
            self._store.read_into(values[start:stop], int(rows[start]) * self._row_bytes)
        return values

    def columns(self, start: int, stop: int, rows: slice = slice(None)) -> Floats:
        """The columns from ``start`` to ``stop``, in every row or in a stretch of ``rows``."""
        if isinstance(self._store, np.ndarray):
            return self._store[rows, start:stop]
        numbers = range(self.shape[0])[rows]
        values = np.empty((len(numbers), stop - start), self.dtype)
        first_offset = int(start) * self.dtype.itemsize
        for row, stretch in zip(numbers, values, strict=True):
            self._store.read_into(stretch, first_offset + row * self._row_bytes)
        return values


class Shelf:
    """Holds arrays for later: the first ``memory`` bytes in memory, and the rest on disk."""

    def __init__(self, memory: int, folder: Path | None = None) -> None:
        self._free_bytes = memory
        self._folder = folder
        self._scratch: _Scratch | None = None
        self._file_bytes = 0

    def keep(self, values: Floats) -> Callable[[], Floats]:
        """Store ``values``, and return a function that fetches them from any thread."""
        if values.nbytes <= self._free_bytes:
            self._free_bytes -= values.nbytes
            return lambda: values
        scratch = self._scratch = self._scratch or _Scratch(self._folder)
        shape, dtype, offset = values.shape, values.dtype, self._file_bytes
        scratch.write(values, offset)
        self._file_bytes += values.nbytes

        def fetch() -> Floats:
            stored = np.empty(shape, dtype)
            scratch.read_into(stored, offset)
            return stored

        return fetch


def row_blocks(n_rows: int, row_bytes: int) -> Iterator[Ints]:
    """Consecutive row numbers, in blocks that stay in cache."""
    step = max(_CACHE_BYTES // max(row_bytes, 1), 1)
    for start in range(0, n_rows, step):
        yield np.arange(start, min(start + step, n_rows))
