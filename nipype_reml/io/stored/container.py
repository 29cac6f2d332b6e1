"""The container of every intermediate: an uncompressed .npz with one JSON member. No pickles."""

import json
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from nipype_reml.errors import InputError, about
from nipype_reml.io.files import require_file
from nipype_reml.io.spool import RowStore, row_blocks
from nipype_reml.io.stored.tables import TABLE_TYPE, StoredTable, StreamedTable

FORMAT_VERSION = 1
_META = "meta.json"
_LOCAL_HEADER = struct.Struct("<26x2H")  # a zip member's, ending in two field lengths
_ALIGNMENT = 64  # bytes; a table's values start at a multiple of this, as in a .npy file
_EXTRA_FIELD = struct.Struct("<2H")  # a tag and a length
_PADDING_TAG = 0xD935  # the extra field that zip tools use for alignment
_ZIP64_FIELD_BYTES = 20
_LONG_ROW_BYTES = 4096
_WRITE_BYTES = 64 << 10  # larger writes cost the system more, as it seeks larger pages for them


def _write_values(member: IO[bytes], values: np.ndarray) -> None:
    content = values.reshape(-1).view(np.uint8)
    for start in range(0, len(content), _WRITE_BYTES):
        member.write(content[start : start + _WRITE_BYTES].data)


def _write_row_store(member: IO[bytes], store: RowStore) -> None:
    """Write a .npy array in blocks, since the whole may not fit in memory."""
    n_rows, n_columns = store.shape
    header = {"descr": "<f8", "fortran_order": False, "shape": store.shape}
    npy.write_array_header_1_0(member, header)
    for rows in row_blocks(n_rows, 8 * n_columns):
        _write_values(member, np.ascontiguousarray(store[rows], "<f8"))


def _write_table(member: IO[bytes], table: StreamedTable) -> None:
    header = {"descr": TABLE_TYPE.str, "fortran_order": False, "shape": table.shape}
    npy.write_array_header_1_0(member, header)
    for block in table.blocks:
        _write_values(member, np.ascontiguousarray(block, TABLE_TYPE))


def _padding(position: int, name: str) -> bytes:
    """The extra field that aligns the content of a member whose header starts at ``position``."""
    header_bytes = _LOCAL_HEADER.size + len(name) + _EXTRA_FIELD.size + _ZIP64_FIELD_BYTES
    length = -(position + header_bytes) % _ALIGNMENT
    return _EXTRA_FIELD.pack(_PADDING_TAG, length) + bytes(length)


def write_archive(
    file: BinaryIO, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write JSON values and arrays as a file of the given ``kind``, such as "fit".

    Equal content gives equal bytes, which is what lets a cache stop at an unchanged file.
    """
    with zipfile.ZipFile(file, "w") as archive:
        versioned = {"format": f"nipype-reml {kind}", "version": FORMAT_VERSION, **meta}
        # A ZipInfo has a fixed date, where a plain name would get the current time.
        archive.writestr(zipfile.ZipInfo(_META), json.dumps(versioned, indent=1))
        for name, values in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            if isinstance(values, StreamedTable):
                entry.extra = _padding(file.tell(), entry.filename)
            with archive.open(entry, "w", force_zip64=True) as member:
                if isinstance(values, StreamedTable):
                    _write_table(member, values)
                elif isinstance(values, RowStore):
                    _write_row_store(member, values)
                else:
                    npy.write_array(member, np.ascontiguousarray(values), allow_pickle=False)


class Archive:
    """An open container, whose kind and version are checked. ``meta`` holds its JSON values."""

    def __init__(self, zipped: zipfile.ZipFile, kinds: Sequence[str], path: Path) -> None:
        self._zipped = zipped
        self._path = path
        self._file_size = path.stat().st_size
        self.meta: dict[str, Any] = json.loads(zipped.read(_META))
        stored_format = self.meta["format"]
        if stored_format not in [f"nipype-reml {kind}" for kind in kinds]:
            raise InputError(f"it is a {stored_format} file, not a nipype-reml {kinds[0]} file")
        if self.meta["version"] > FORMAT_VERSION:
            raise InputError(
                f"it has format version {self.meta['version']}, "
                f"but this release reads only up to version {FORMAT_VERSION}. Upgrade nipype-reml"
            )

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zipped.namelist()

    def _read_header(self, member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
        """Read a .npy header. Refuse pickles, and an array that claims more than the file."""
        npy.read_magic(member)
        shape, fortran, dtype = npy.read_array_header_1_0(member)
        if fortran or dtype.hasobject or math.prod(shape) * dtype.itemsize > self._file_size:
            raise ValueError("an array's header does not match its content")
        return shape, dtype

    def array(self, name: str) -> np.ndarray:
        with self._zipped.open(f"{name}.npy") as member:
            shape, dtype = self._read_header(member)
            return np.frombuffer(member.read(), dtype).reshape(shape)

    def _content_offset(self, entry: zipfile.ZipInfo) -> int:
        """Where an uncompressed member's content starts in the file."""
        with self._path.open("rb") as file:
            file.seek(entry.header_offset)
            name_bytes, extra_bytes = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
            return file.tell() + int(name_bytes + extra_bytes)

    def rows(self, name: str, memory: int) -> RowStore:
        """Check a 2D array, and give it as a `RowStore`.

        It stays in the file if it exceeds ``memory`` bytes, or if its rows are so long that reading
        each when it is needed costs less than a copy of them all.
        """
        entry = self._zipped.getinfo(f"{name}.npy")
        with self._zipped.open(entry) as member:
            (n_rows, n_columns), dtype = self._read_header(member)
            row_bytes = n_columns * dtype.itemsize
            is_large = n_rows * row_bytes > memory or row_bytes >= _LONG_ROW_BYTES
            stored_at = None
            if is_large and entry.compress_type == zipfile.ZIP_STORED:
                stored_at = self._path, self._content_offset(entry) + member.tell()
            store = RowStore((n_rows, n_columns), memory, dtype, stored_at=stored_at)
            for rows in row_blocks(n_rows, row_bytes):
                raw = member.read(len(rows) * row_bytes)  # the last read verifies the checksum
                values = np.frombuffer(raw, dtype).reshape(len(rows), n_columns)
                if not stored_at:
                    store[rows] = values
        return store

    def table(self, name: str) -> StoredTable:
        """Where a float32 table lies in the file. Its values are neither read nor checked."""
        entry = self._zipped.getinfo(f"{name}.npy")
        with self._zipped.open(entry) as member:
            (n_rows, n_columns), dtype = self._read_header(member)
            header_bytes = member.tell()
        size = header_bytes + n_rows * n_columns * TABLE_TYPE.itemsize
        is_plain = entry.compress_type == zipfile.ZIP_STORED and entry.file_size == size
        if dtype != TABLE_TYPE or not is_plain or size == header_bytes:
            raise ValueError(f"{name} is not an uncompressed float32 table")
        start = self._content_offset(entry)
        with self._path.open("rb") as file:
            file.seek(start)
            header_checksum = zlib.crc32(file.read(header_bytes))
        shape = (n_rows, n_columns)
        return StoredTable(self._path, start + header_bytes, shape, header_checksum, entry.CRC)


@contextmanager
def read_archive(path: str | Path, kind: str, *other_kinds: str) -> Iterator[Archive]:
    """Open a container. A member found missing or malformed in the block is an `InputError`."""
    path = require_file(path)
    with about(path):
        try:
            with zipfile.ZipFile(path) as zipped:
                yield Archive(zipped, [kind, *other_kinds], path)
        except InputError:
            raise
        except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"it is truncated, damaged or not a nipype-reml {kind} file ({error})"
            ) from None
