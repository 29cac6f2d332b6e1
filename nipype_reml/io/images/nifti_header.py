"""The NIfTI header, for streamed data.

nibabel reads every kind of NIfTI file, and the tests hold this module to it. But importing it
takes a tenth of a whole fit, so the usual kind is unpacked here, and what we write is packed here.
"""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats

FLOAT32 = 16
AFNI_EXTENSION = 4
_TYPES = {2: "u1", 4: "<i2", 8: "<i4", FLOAT32: "<f4", 64: "<f8", 512: "<u2"}
_QUATERNION = ("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z")
_SIZE_1, _SIZE_2 = 348, 540
_USUAL_OFFSET = 1 << 24


class Header(NamedTuple):
    """``geometry`` is the file's own account of where the voxels are, to repeat in outputs."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    scaling: tuple[float, float]
    affine: Floats
    time_step: float
    time_unit: int
    geometry: dict[str, Any] | None  # None for Analyze
    afni_extension: bytes


def geometry_of(header: Any) -> dict[str, Any]:
    """From nibabel's header."""
    return {
        "pixdim": header["pixdim"][:4].tolist(),
        "codes": [int(header["qform_code"]), int(header["sform_code"])],
        "transforms": [float(header[name]) for name in _QUATERNION]
        + [value for row in "xyz" for value in header[f"srow_{row}"].tolist()],
        "unit": int(header["xyzt_units"]) & 7,
    }


def header_of(image: Any) -> Header:
    """From nibabel's image."""
    header, proxy, is_nifti = image.header, image.dataobj, "sform_code" in image.header
    extensions = [e for e in getattr(header, "extensions", ()) if e.get_code() == AFNI_EXTENSION]
    return Header(
        tuple(map(int, proxy.shape)),
        proxy.dtype,
        int(proxy.offset),
        (float(proxy.slope), float(proxy.inter)),
        image.affine,
        float(header["pixdim"][4]),
        int(header["xyzt_units"]) & 56 if is_nifti else 0,
        geometry_of(header) if is_nifti else None,
        extensions[0].content if extensions else b"",
    )


def _afni_extension(extensions: bytes) -> bytes | None:
    """None if the list is malformed."""
    at, found = 4, b""
    while extensions[0] and at + 16 <= len(extensions):
        size, code = struct.unpack_from("<2i", extensions, at)
        if size < 16 or size % 16 or at + size > len(extensions):
            return None
        if code == AFNI_EXTENSION and not found:
            found = extensions[at + 8 : at + size].rstrip(b"\0")
        at += size
    return found


def usual_header(path: Path) -> Header | None:
    """The header of an uncompressed, little-endian NIfTI-1 file with an sform; else None."""
    with path.open("rb") as file:
        raw = file.read(_SIZE_1)
        if raw[:4] != struct.pack("<i", _SIZE_1) or raw[344:] != b"n+1\0":
            return None
        rank, *dim, code = struct.unpack_from("<8h14xh", raw, 40)
        *pixdim, offset, slope, intercept, units = struct.unpack_from("<11f3xB", raw, 76)
        qform, sform, *transforms = struct.unpack_from("<2h18f", raw, 252)
        if math.isnan(slope) or slope == 0:
            slope, intercept = 1.0, 0.0
        if not (
            code in _TYPES
            and (3 <= rank <= 5 and min(dim[:rank]) > 0 and dim[1:3] != [1, 1])
            and (0 <= qform <= 5 and 1 <= sform <= 5)
            and (abs(pixdim[0]) == 1 and min(pixdim[1:4]) > 0)
            and (_SIZE_1 < offset < _USUAL_OFFSET and offset % 16 == 0)
            and math.isfinite(slope + intercept)
        ):
            return None
        extensions = file.read(int(offset) - _SIZE_1)
    if not extensions or (extension := _afni_extension(extensions)) is None:
        return None
    affine = np.reshape([*transforms[6:], 0, 0, 0, 1], (4, 4))
    codes = [qform, sform]
    geometry = {"pixdim": pixdim[:4], "codes": codes, "transforms": transforms, "unit": units & 7}
    layout = tuple(dim[:rank]), np.dtype(_TYPES[code]), int(offset), (slope, intercept)
    return Header(*layout, affine, pixdim[4], units & 56, geometry, extension)


def pack_header(
    shape: Sequence[int],
    geometry: dict[str, Any],
    tr: float,
    extension: tuple[int, bytes],
    intent: tuple[int, bytes] | None = None,
) -> bytes:
    """All that precedes float32 data: NIfTI-1, or NIfTI-2 for a long axis or an intent."""
    code, content = extension
    content += bytes(-(len(content) + 8) % 16)
    dim = [len(shape), *shape, *[1] * (7 - len(shape))]
    pixdim, units = [*geometry["pixdim"], tr, 1, 1, 1], geometry["unit"] | 8
    wide = intent is not None or max(shape) > 32767
    size = _SIZE_2 if wide else _SIZE_1
    header = bytearray(size)
    if not wide:
        # NIfTI-1 holds the data's offset as a float32, so it must be one exactly.
        grain = max(16, 1 << max((len(content) + 1024).bit_length() - 23, 0))
        content += bytes(-(size + 12 + len(content)) % grain)
    offset = size + 12 + len(content)
    if wide:
        struct.pack_into("<i8s2h8q", header, 0, size, b"n+2\0\r\n\x1a\n", FLOAT32, 32, *dim)
        struct.pack_into("<8dq2d", header, 104, *pixdim, offset, 1, 0)
        struct.pack_into("<2i18d", header, 344, *geometry["codes"], *geometry["transforms"])
        struct.pack_into("<2i16s", header, 500, units, *(intent or (0, b"")))
    else:
        struct.pack_into("<i36x8h14x2h", header, 0, size, *dim, FLOAT32, 32)
        struct.pack_into("<11f3xB", header, 76, *pixdim, offset, 1, 0, units)
        struct.pack_into("<2h18f", header, 252, *geometry["codes"], *geometry["transforms"])
        struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header) + struct.pack("<4B2i", 1, 0, 0, 0, len(content) + 8, code) + content
