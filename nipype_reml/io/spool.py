"""Arrays that may be too large for memory. Small ones never touch the disk."""

import io
import threading
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.arrays import Floats, Ints

BLOCK_BYTES = 8 << 20


class _Scratch:
    """A temporary file with no name, which therefore outlives no process."""

    def __init__(self) -> None:
        import tempfile

        self._folder = tempfile.gettempdir()
        self._file: IO[bytes] = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def write(self, values: np.ndarray, offset: int) -> None:
        rest = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        try:
            with self._lock:
                self._file.seek(offset)
                while rest:
                    rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, f"{self._folder} (TMPDIR)") from None

    def read_into(self, values: np.ndarray, offset: int) -> None:
        assert isinstance(self._file, io.FileIO)
        rest = values.reshape(-1).view(np.uint8).data
        with self._lock:
            self._file.seek(offset)
            while rest:
                if not (count := self._file.readinto(rest)):
                    raise OSError(f"a temporary file in {self._folder} was cut short")
                rest = rest[count:]


class Spool:
    """A float32 table that is filled by columns and read by rows: a transpose through disk."""

    def __init__(self, n_rows: int, n_columns: int, memory: int = 2 * BLOCK_BYTES) -> None:
        self.n_rows = n_rows
        self.n_columns = n_columns
        whole = 4 * n_rows * n_columns <= memory
        width = n_columns if whole else max(BLOCK_BYTES // (4 * n_rows), 1)
        self._buffer = np.empty((n_rows, width), np.float32)
        self._filled = 0
        self._scratch = None if whole else _Scratch()
        self._stored = 0  # columns on disk, in blocks as wide as the buffer
        self._order = np.empty(n_columns, np.intp)  # where each column was put

    def put(self, columns: Ints, values: np.ndarray) -> None:
        """Store ``values`` (rows × len(columns)). Each column is put once, in any order."""
        self._order[columns] = self._stored + self._filled + np.arange(len(columns))
        while values.shape[1]:
            if self._scratch and self._filled == self._buffer.shape[1]:
                self._scratch.write(self._buffer, 4 * self.n_rows * self._stored)
                self._stored, self._filled = self._stored + self._filled, 0
            room = self._buffer[:, self._filled : self._filled + values.shape[1]]
            if not room.shape[1]:
                raise IndexError(f"more than {self.n_columns} columns were put")
            with np.errstate(over="ignore"):
                room[:] = values[:, : room.shape[1]]
            self._filled, values = self._filled + room.shape[1], values[:, room.shape[1] :]

    def _as_stored(self, start: int, stop: int) -> Floats:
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
        """The rows from ``start`` to ``stop``, several at a time."""
        stop = self.n_rows if stop is None else stop
        step = max(BLOCK_BYTES // (8 * self.n_columns), 1)
        for first in range(start, stop, step):
            yield self._as_stored(first, min(first + step, stop)).take(
                self._order, axis=1, mode="clip"
            )

    def rows(self) -> Iterator[Floats]:
        for block in self.blocks():
            yield from block


class RowStore:
    """A table whose rows are written and read in any order, in memory or on disk."""

    def __init__(self, shape: tuple[int, int], memory: int, dtype: DTypeLike = np.float64) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._row_bytes = shape[1] * self.dtype.itemsize
        self._store = np.empty(shape, dtype) if shape[0] * self._row_bytes <= memory else _Scratch()

    @staticmethod
    def _stretches(rows: Ints) -> Iterator[tuple[int, int]]:
        breaks = (np.flatnonzero(np.diff(rows) != 1) + 1).tolist()
        return zip([0, *breaks], [*breaks, len(rows)], strict=True)

    def __setitem__(self, rows: Ints, values: Floats) -> None:
        if isinstance(self._store, np.ndarray):
            self._store[rows] = values
            return
        values = np.ascontiguousarray(values, self.dtype)
        for start, stop in self._stretches(rows):
            self._store.write(values[start:stop], int(rows[start]) * self._row_bytes)

    def __getitem__(self, rows: Ints) -> Floats:
        if isinstance(self._store, np.ndarray):
            return self._store.take(rows, axis=0)
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        for start, stop in self._stretches(rows):
            self._store.read_into(values[start:stop], int(rows[start]) * self._row_bytes)
        return values


def row_blocks(n_rows: int, row_bytes: int) -> Iterator[Ints]:
    """Consecutive row numbers, in blocks that stay in cache."""
    step = max((1 << 19) // max(row_bytes, 1), 1)
    for start in range(0, n_rows, step):
        yield np.arange(start, min(start + step, n_rows))
