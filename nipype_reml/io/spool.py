"""Arrays that may be too large for memory. Small ones never touch the disk."""

import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, Ints

BLOCK_BYTES = 8 << 20
_CACHE_BYTES = 512 << 10


class _File:
    """An open file that threads may read and write at once. Messages call it ``place``."""

    def __init__(self, file: IO[bytes], place: str) -> None:
        self._file = file
        self._place = place

    def __del__(self) -> None:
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
                raise OSError(errno.EIO, "a file was cut short while it was in use", self._place)
            remaining = remaining[count:]
            offset += count

    def truncate(self, size: int) -> None:
        self._file.truncate(size)


def _temporary_file(folder: Path | None = None) -> _File:
    """An unnamed file in ``folder``, or else in TMPDIR, that ends with the process."""
    import tempfile

    place = str(folder) if folder else f"{tempfile.gettempdir()} (TMPDIR)"
    return _File(tempfile.TemporaryFile(buffering=0, dir=folder), place)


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
        self._scratch = None if in_memory else _temporary_file()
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

    Its temporary file is in ``folder``, or else in TMPDIR. A table that a file holds already is
    read where it lies: ``stored_at`` is that file, and the offset of the first value in bytes.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        memory: int,
        dtype: DTypeLike = np.float64,
        folder: Path | None = None,
        stored_at: tuple[Path, int] | None = None,
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._row_bytes = shape[1] * self.dtype.itemsize
        self._offset = 0
        self._store: np.ndarray | _File
        if stored_at:
            path, self._offset = stored_at
            # It stays open, so a file that later takes its name changes nothing here.
            self._store = _File(path.open("rb", buffering=0), str(path))
        elif shape[0] * self._row_bytes <= memory:
            self._store = np.empty(shape, dtype)
        else:
            self._store = _temporary_file(folder)

    def _offset_of(self, row: int) -> int:
        return self._offset + int(row) * self._row_bytes

    def __setitem__(self, rows: Ints, values: Floats) -> None:
        if isinstance(self._store, np.ndarray):
            self._store[rows] = values
            return
        values = np.ascontiguousarray(values, self.dtype)
        for start, stop in stretches(rows):
            self._store.write(values[start:stop], self._offset_of(rows[start]))

    def __getitem__(self, rows: Ints) -> Floats:
        if isinstance(self._store, np.ndarray):
            return self._store.take(rows, axis=0)
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        for start, stop in stretches(rows):
            self._store.read_into(values[start:stop], self._offset_of(rows[start]))
        return values

    def columns(self, start: int, stop: int) -> Floats:
        """The columns from ``start`` to ``stop``, in every row."""
        if isinstance(self._store, np.ndarray):
            return self._store[:, start:stop]
        values = np.empty((self.shape[0], stop - start), self.dtype)
        for row, stretch in enumerate(values):
            self._store.read_into(stretch, self._offset_of(row) + int(start) * self.dtype.itemsize)
        return values


class BandStore:
    """A table in a temporary file, filled by stretches of rows, then read in bands of columns.

    A band takes about `BLOCK_BYTES`, and is contiguous in the file. The first band is at the file's
    end, so that the file can shrink as the bands are used.
    """

    def __init__(self, shape: tuple[int, int], dtype: DTypeLike, folder: Path) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        n_rows, n_columns = shape
        width = max(BLOCK_BYTES // (self.dtype.itemsize * n_rows), 1)
        starts = range(0, n_columns, width)
        self.bands = [slice(start, min(start + width, n_columns)) for start in starts]
        self.rows_at_once = max(BLOCK_BYTES // (self.dtype.itemsize * n_columns), 1)
        self._file = _temporary_file(folder)

    def _offset_of(self, band: slice, row: int) -> int:
        n_rows, n_columns = self.shape
        in_later_bands = n_rows * (n_columns - band.stop)
        return int(self.dtype.itemsize * (in_later_bands + row * (band.stop - band.start)))

    def write_rows(self, first_row: int, values: Floats) -> None:
        for band in self.bands:
            piece = np.ascontiguousarray(values[:, band], self.dtype)
            self._file.write(piece, self._offset_of(band, first_row))

    def read(self, band: slice, rows: range) -> Floats:
        """One band's values in a stretch of ``rows``."""
        values = np.empty((len(rows), band.stop - band.start), self.dtype)
        self._file.read_into(values, self._offset_of(band, rows.start))
        return values

    def read_rows(self, rows: range) -> Floats:
        return np.hstack([self.read(band, rows) for band in self.bands])

    def discard_up_to(self, band: slice) -> None:
        """Free the disk space of this band, and of all those before it."""
        self._file.truncate(self._offset_of(band, 0))


class ArrayCache:
    """Holds arrays for later: the first ``memory`` bytes in memory, and the rest on disk."""

    def __init__(self, memory: int, folder: Path | None = None) -> None:
        self._free_bytes = memory
        self._folder = folder
        self._scratch: _File | None = None
        self._file_bytes = 0

    def keep(self, values: Floats) -> Callable[[], Floats]:
        """Store ``values``, and return a function that fetches them from any thread."""
        if values.nbytes <= self._free_bytes:
            self._free_bytes -= values.nbytes
            return lambda: values
        if self._scratch is None:
            self._scratch = _temporary_file(self._folder)
        scratch = self._scratch
        offset = self._file_bytes
        shape, dtype = values.shape, values.dtype  # so that `fetch` does not keep the array alive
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
