"""The container of every intermediate: an uncompressed .npz with one JSON member. No pickles."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from nipype_reml.errors import InputError, about
from nipype_reml.io.files import require_file
from nipype_reml.io.spool import RowStore, row_blocks

FORMAT_VERSION = 1
_META = "meta.json"


def write_archive(
    file: BinaryIO, kind: str, meta: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Equal content gives equal bytes, which is what lets a cache stop at an unchanged file."""
    with zipfile.ZipFile(file, "w") as archive:
        described = {"format": f"nipype-reml {kind}", "version": FORMAT_VERSION, **meta}
        archive.writestr(zipfile.ZipInfo(_META), json.dumps(described, indent=1))
        for name, values in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                if isinstance(values, RowStore):
                    header = {"descr": "<f8", "fortran_order": False, "shape": values.shape}
                    npy.write_array_header_1_0(member, header)
                    for rows in row_blocks(values.shape[0], 8 * values.shape[1]):
                        member.write(values[rows].astype("<f8", copy=False).tobytes())
                else:
                    npy.write_array(member, np.ascontiguousarray(values), allow_pickle=False)


class Archive:
    def __init__(self, zipped: zipfile.ZipFile, kind: str, size: int) -> None:
        self._zipped = zipped
        self._size = size
        self.meta: dict[str, Any] = json.loads(zipped.read(_META))
        if (found := self.meta["format"]) != f"nipype-reml {kind}":
            raise InputError(f"it is a {found} file, not a nipype-reml {kind} file")
        if self.meta["version"] > FORMAT_VERSION:
            raise InputError(
                f"it has format version {self.meta['version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade nipype-reml"
            )

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zipped.namelist()

    def _layout(self, member: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
        npy.read_magic(member)
        shape, fortran, dtype = npy.read_array_header_1_0(member)
        if fortran or dtype.hasobject or math.prod(shape) * dtype.itemsize > self._size:
            raise ValueError("an array's header does not fit its content")
        return shape, dtype

    def array(self, name: str) -> np.ndarray:
        with self._zipped.open(f"{name}.npy") as member:
            shape, dtype = self._layout(member)
            return np.frombuffer(member.read(), dtype).reshape(shape)

    def rows(self, name: str, memory: int) -> RowStore:
        """A table, which stays on disk if it is larger than ``memory``."""
        with self._zipped.open(f"{name}.npy") as member:
            (count, width), dtype = self._layout(member)
            store = RowStore((count, width), memory)
            for rows in row_blocks(count, width * dtype.itemsize):
                raw = member.read(len(rows) * width * dtype.itemsize)
                store[rows] = np.frombuffer(raw, dtype).reshape(len(rows), width)
        return store


@contextmanager
def read_archive(path: str | Path, kind: str) -> Iterator[Archive]:
    path = require_file(path)
    with about(path):
        try:
            with zipfile.ZipFile(path) as zipped:
                yield Archive(zipped, kind, path.stat().st_size)
        except InputError:
            raise
        except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"it is truncated, damaged or not a nipype-reml {kind} file ({error})"
            ) from None
