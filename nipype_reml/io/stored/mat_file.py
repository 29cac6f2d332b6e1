"""A MATLAB file (level 5) that carries one of our containers, as its last variable.

A zip archive is found from its end, so `read_archive` opens such a file as it is.
"""

import struct
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

_MATLAB = b"MATLAB"
# The title has no date, which would change the file's bytes and so defeat caches.
_OUR_TITLE = b"MATLAB 5.0 MAT-file, written by nipype-reml"
_HEADER = struct.pack("<116s8xH2s", _OUR_TITLE.ljust(116), 0x0100, b"IM")
_VARIABLE_NAME = b"nipype_reml"
_WORD = 8  # bytes; every element of the file is a whole number of these
_MAX_VARIABLE_BYTES = 2**32 - 128  # a variable's size has 32 bits
# The format's codes for the types of elements, and for the class of a variable.
_INT8, _INT32, _UINT32, _UINT64, _MATRIX = 1, 5, 6, 13, 14
_UINT64_CLASS = 15


def is_from_matlab(path: Path) -> bool:
    """Whether ``path`` is a MATLAB file that another program wrote."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        title = file.read(len(_OUR_TITLE))
    return title.startswith(_MATLAB) and title != _OUR_TITLE


def _variable_header(n_bytes: int) -> bytes:
    """All that precedes the values of a column of uint64, which take ``n_bytes``."""
    flags = struct.pack("<4I", _UINT32, 8, _UINT64_CLASS, 0)
    shape = struct.pack("<4I", _INT32, 8, n_bytes // _WORD, 1)
    name = struct.pack("<2I16s", _INT8, len(_VARIABLE_NAME), _VARIABLE_NAME)
    parts = flags + shape + name + struct.pack("<2I", _UINT64, n_bytes)
    return struct.pack("<2I", _MATRIX, len(parts) + n_bytes) + parts


def write_mat_file(
    file: BinaryIO, variables: Mapping[str, Any], write_container: Callable[[BinaryIO], None]
) -> None:
    """Write the ``variables``, and then whatever ``write_container`` writes."""
    from scipy.io import savemat

    file.write(_HEADER)
    savemat(file, variables)
    header_start = file.tell()
    file.write(_variable_header(0))
    start = file.tell()
    write_container(file)
    file.write(bytes(-file.tell() % _WORD))
    n_bytes = file.tell() - start
    file.seek(header_start)
    file.write(_variable_header(min(n_bytes, _MAX_VARIABLE_BYTES)))
