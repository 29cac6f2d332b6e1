"""Raw values in a file, which may be compressed.

Values are read straight into arrays, a volume at a time, and gzip goes through ISA-L for speed.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml.errors import InputError
from nipype_reml.io.images.dataset import Reader

_CHUNK_BYTES = 1 << 20
_MAX_DEFLATE_RATIO = 1032  # the most that gzip can compress by


def open_decompressed(path: Path) -> Any:
    """Open a file for reading, through the decompressor that its name calls for, if any."""
    if path.suffix.lower() not in (".gz", ".bz2"):
        return path.open("rb")
    if path.suffix.lower() == ".bz2":
        import bz2

        return bz2.open(path)
    from isal import igzip

    return igzip.open(path)


@contextmanager
def compressing(file: BinaryIO, name: str) -> Iterator[BinaryIO]:
    """Wrap ``file`` in the compression that ``name`` ends in.

    No name or time is recorded. Even so, ISA-L now and then deflates equal data to other bytes.
    """
    stream: Any
    if name.endswith(".gz"):
        from isal import igzip

        stream = igzip.IGzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0)
    elif name.endswith(".bz2"):
        import bz2

        stream = bz2.BZ2File(file, "wb")
    else:
        yield file
        return
    with stream:
        yield stream


class DataFile:
    """A raw data file, checked on opening to hold the ``size`` bytes that its header promises."""

    def __init__(self, path: Path, size: int) -> None:
        self.path = path
        self.compressed = path.suffix.lower() in (".gz", ".bz2")
        self._size = size
        self._stream: Any = None
        self._position = 0
        actual = self._actual_size()
        if actual < size:
            raise InputError(
                f"{path}: the file is truncated. Its header calls for {size:,} bytes, "
                f"but it holds {actual:,}"
            )

    @contextmanager
    def _decompressing(self) -> Iterator[None]:
        """Report the decompressor's errors as faults of the input."""
        from isal import isal_zlib

        inflate_error: Any = isal_zlib.error
        try:
            yield
        except EOFError:
            raise InputError(f"{self.path}: the file is truncated") from None
        except (OSError, inflate_error) as error:
            raise InputError(f"{self.path}: the compressed data are damaged ({error})") from None

    def _actual_size(self) -> int:
        """The size once decompressed. It is counted only if gzip's trailer does not confirm it."""
        stored = self.path.stat().st_size
        if not self.compressed:
            return stored
        with self.path.open("rb") as file:
            file.seek(max(stored - 4, 0))
            trailer = int.from_bytes(file.read(), "little")  # gzip's length, modulo 2³²
        if trailer == self._size % 2**32 and self._size <= stored * _MAX_DEFLATE_RATIO:
            return self._size
        with self._decompressing(), open_decompressed(self.path) as stream:
            size = 0
            while chunk := stream.read(_CHUNK_BYTES):
                size += len(chunk)
            return size

    def _inflate(self, offset: int, size: int) -> bytes:
        """Up to ``size`` decompressed bytes from ``offset``. Seeking back restarts the stream."""
        with self._decompressing():
            if self._stream is None or offset < self._position:
                self.close()
                self._stream = open_decompressed(self.path)
                self._position = 0
            while self._position < offset:
                skipped = len(self._stream.read(min(offset - self._position, _CHUNK_BYTES)))
                if not skipped:
                    raise EOFError
                self._position += skipped
            content: bytes = self._stream.read(size)  # its `readinto` would copy all this again
            self._position += len(content)
            return content

    def _verify_checksum(self) -> None:
        """Read to the end, where the checksum is."""
        with self._decompressing():
            while self._stream.read(_CHUNK_BYTES):
                pass
        self.close()

    def close(self) -> None:
        if getattr(self, "_stream", None) is not None:
            self._stream.close()
            self._stream = None

    __del__ = close

    def read(self, offset: int, dtype: np.dtype, count: int) -> np.ndarray:
        """Read ``count`` values, starting ``offset`` bytes into the decompressed file.

        The array may be read-only.
        """
        size = count * dtype.itemsize
        if self.compressed:
            content = np.frombuffer(self._inflate(offset, size), np.uint8)
        else:
            content = np.empty(size, np.uint8)
            with io.BufferedReader(io.FileIO(self.path)) as file:
                file.seek(offset, os.SEEK_SET)
                content = content[: file.readinto(content.data)]
        if len(content) < size:
            raise InputError(f"{self.path}: the file is truncated")
        return content.view(dtype)

    def reader(
        self, offset: int, dtype: np.dtype, count: int, slope: float = 1, intercept: float = 0
    ) -> Reader:
        """A reader of the ``count`` values at ``offset``, as ``slope * value + intercept``."""
        reaches_end = offset + count * dtype.itemsize >= self._size

        def read(start: int, stop: int) -> np.ndarray:
            values = self.read(offset + start * dtype.itemsize, dtype, stop - start)
            if self.compressed and reaches_end:
                self._verify_checksum()
            if (slope, intercept) == (1, 0):
                return values
            return values * np.float64(slope) + intercept

        return read
