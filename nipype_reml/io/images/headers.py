"""The headers of the NIfTI family of formats: read by nibabel, and packed here for writing.

Packing by hand keeps nibabel's import, 0.11 s, out of ``remlfit -fit``: a contrast from a saved
fit opens no image. The tests read what is packed here with nibabel.
"""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype_reml.errors import InputError
from nipype_reml.io.binary import DataFile
from nipype_reml.io.files import require_file
from nipype_reml.io.sources import data_file

# A header's own account of where the voxels are, as JSON values. Outputs repeat it exactly.
Geometry = dict[str, Any]

FLOAT32 = 16  # the datatype code
_SECONDS = 8  # in xyzt_units
_SPACE_UNIT_BITS = 0b111
_QUATERNION = ("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z")
_NIFTI1_BYTES = 348
_NIFTI2_BYTES = 540
_NIFTI1_LONGEST_AXIS = 32767
_EXTENSION_PREFIX = struct.Struct("<4B2i")  # the flag that one follows, then its size and code


def load_image(path: Path) -> Any:
    """Load a file with nibabel, which leaves the data of NIfTI and CIFTI files on disk."""
    import logging
    import warnings

    import nibabel

    require_file(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it raises what it logs
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return nibabel.load(path)
    except Exception as error:  # its parsers raise every kind, from zlib's to expat's
        reason = str(error) or type(error).__name__
        raise InputError(f"{path}: it is truncated, or not an image ({reason})") from None


def open_data(path: Path, proxy: Any) -> DataFile:
    """Open the values that nibabel's array ``proxy`` describes, and check that all are there."""
    shape = tuple(map(int, proxy.shape))
    if proxy.dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds {proxy.dtype} values, not real numbers")
    if min(shape, default=0) < 1:
        raise InputError(f"{path}: its header gives the shape {shape}")
    size = int(proxy.offset) + math.prod(shape) * proxy.dtype.itemsize
    return DataFile(require_file(data_file(str(path)) or path), size)


def geometry_of(header: Any) -> Geometry:
    """Take the voxel sizes, qform and sform from nibabel's NIfTI header."""
    qform = [float(header[name]) for name in _QUATERNION]
    sform = [value for axis in "xyz" for value in header[f"srow_{axis}"].tolist()]
    return {
        "pixdim": header["pixdim"][:4].tolist(),
        "codes": [int(header["qform_code"]), int(header["sform_code"])],
        "transforms": qform + sform,
        "unit": int(header["xyzt_units"]) & _SPACE_UNIT_BITS,
    }


def _nifti1_header(dim: list[int], pixdim: list[float], geometry: Geometry, offset: int) -> bytes:
    header = bytearray(_NIFTI1_BYTES)
    struct.pack_into("<i", header, 0, _NIFTI1_BYTES)
    struct.pack_into("<8h", header, 40, *dim)
    struct.pack_into("<2h", header, 70, FLOAT32, 32)  # datatype, bitpix
    struct.pack_into("<8f", header, 76, *pixdim)
    struct.pack_into("<3f", header, 108, offset, 1, 0)  # vox_offset, scl_slope, scl_inter
    struct.pack_into("<B", header, 123, geometry["unit"] | _SECONDS)
    struct.pack_into("<2h18f", header, 252, *geometry["codes"], *geometry["transforms"])
    struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header)


def _nifti2_header(
    dim: list[int], pixdim: list[float], geometry: Geometry, offset: int, intent: tuple[int, bytes]
) -> bytes:
    header = bytearray(_NIFTI2_BYTES)
    struct.pack_into("<i8s", header, 0, _NIFTI2_BYTES, b"n+2\0\r\n\x1a\n")
    struct.pack_into("<2h", header, 12, FLOAT32, 32)  # datatype, bitpix
    struct.pack_into("<8q", header, 16, *dim)
    struct.pack_into("<8d", header, 104, *pixdim)
    struct.pack_into("<q2d", header, 168, offset, 1, 0)  # vox_offset, scl_slope, scl_inter
    struct.pack_into("<2i18d", header, 344, *geometry["codes"], *geometry["transforms"])
    struct.pack_into("<i", header, 500, geometry["unit"] | _SECONDS)
    struct.pack_into("<i16s", header, 504, *intent)
    return bytes(header)


def pack_header(
    shape: Sequence[int],
    geometry: Geometry,
    tr: float,
    extension: tuple[int, bytes],
    intent: tuple[int, bytes] | None = None,
) -> bytes:
    """Pack all that precedes little-endian float32 data.

    ``extension`` is a code and its content, and ``intent`` a code and its name. The header is
    NIfTI-2 if there is an intent, or if an axis is too long for NIfTI-1.
    """
    dim = [len(shape), *shape] + [1] * (7 - len(shape))
    pixdim = [*geometry["pixdim"], tr, 1, 1, 1]
    code, content = extension
    # An extension's size counts its own 8 bytes of size and code, and is a multiple of 16.
    content += bytes(-(len(content) + 8) % 16)

    if intent is not None or max(shape) > _NIFTI1_LONGEST_AXIS:
        offset = _NIFTI2_BYTES + _EXTENSION_PREFIX.size + len(content)
        header = _nifti2_header(dim, pixdim, geometry, offset, intent or (0, b""))
    else:
        # NIfTI-1 holds the data's offset as a float32, so pad until it is one exactly.
        excess_bits = max((len(content) + 1024).bit_length() - 23, 0)
        alignment = max(16, 1 << excess_bits)
        content_start = _NIFTI1_BYTES + _EXTENSION_PREFIX.size
        content += bytes(-(content_start + len(content)) % alignment)
        header = _nifti1_header(dim, pixdim, geometry, content_start + len(content))
    return header + _EXTENSION_PREFIX.pack(1, 0, 0, 0, len(content) + 8, code) + content
