"""The headers of the NIfTI family of formats: read by nibabel, and packed here for writing.

Packing by hand keeps nibabel's import, 0.11 s, out of ``remlfit -fit``: a contrast from a saved
fit opens no image. The tests read what is packed here with nibabel.
"""

import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.errors import InputError, log
from nipype_reml.io.binary import DataFile
from nipype_reml.io.files import require_file
from nipype_reml.io.images.maps import Intent
from nipype_reml.io.sources import data_file

# A header's voxel sizes, qform, sform and unit, as JSON values. Outputs repeat them exactly.
Geometry = dict[str, Any]

FLOAT32 = 16  # the datatype code
_SECONDS = 8  # in xyzt_units
_SPACE_UNIT_BITS = 0b111
_QUATERNION = ("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z")
_NIFTI1_BYTES = 348
_NIFTI2_BYTES = 540
_NIFTI1_LONGEST_AXIS = 32767
_EXTENSION_PREFIX = struct.Struct("<4B2i")  # the flag that one follows, then its size and code


class DataLayout(NamedTuple):
    """The shape, type and byte offset of a file's values, and their (slope, intercept)."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    scaling: tuple[float, float]

    @classmethod
    def of_proxy(cls, proxy: Any) -> "DataLayout":
        """The layout that nibabel's array proxy describes."""
        scaling = (float(proxy.slope), float(proxy.inter))
        return cls(tuple(map(int, proxy.shape)), proxy.dtype, int(proxy.offset), scaling)


class Slicing(NamedTuple):
    """The fields of a NIfTI header that say when its slices were acquired."""

    dim_info: int = 0
    code: int = 0
    first: int = 0
    last: int = 0
    duration: float = 0.0


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """A context that turns nibabel's parsing errors into `InputError`, and mutes its warnings."""
    import logging
    import warnings

    require_file(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # it raises what it logs
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # they raise every kind, from zlib's to expat's
        reason = str(error) or type(error).__name__
        raise InputError(f"{path}: it is truncated, or not an image ({reason})") from None


def load_image(path: Path) -> Any:
    """Load a file with nibabel, which leaves the data of Analyze files on disk."""
    import nibabel

    with parsing(path):
        return nibabel.load(path)


def _scaling(header: Any) -> tuple[float, float]:
    """The header's (slope, intercept). A slope of zero means no scaling.

    As in NIfTI's reference library, a value that is not finite counts as zero.
    """
    slope, intercept = (float(header[name]) for name in ("scl_slope", "scl_inter"))
    if slope == 0 or not math.isfinite(slope):
        return 1.0, 0.0
    if not math.isfinite(intercept):
        return slope, 0.0
    return slope, intercept


def _read_extensions(path: Path, header: Any, file: Any, room: int) -> None:
    """Read the extensions into ``header``, from ``room`` bytes, or to the file's end if −1."""
    from nibabel.nifti1 import Nifti1Extensions
    from nibabel.spatialimages import HeaderDataError

    file.seek(header.sizeof_hdr)
    has_extensions = any(file.read(4)[:1])  # the first of these four bytes is the flag
    if not has_extensions:
        return
    try:
        is_swapped = header.endianness != type(header)().endianness
        header.extensions = Nifti1Extensions.from_fileobj(file, room, is_swapped)
    except (HeaderDataError, ValueError):
        log.warning("%s: the extensions of its header are damaged, and are ignored", path)


def load_header(path: Path) -> tuple[Any, DataLayout] | None:
    """nibabel's header of a NIfTI file, and where its values lie. None for any other file.

    nibabel's own loader refuses some offsets and scalings that the standard allows.
    """
    from nibabel import Nifti1Header, Nifti2Header
    from nibabel.openers import ImageOpener

    with parsing(path), ImageOpener(str(path)) as file:
        block = file.read(_NIFTI2_BYTES)
        kinds = [kind for kind in (Nifti1Header, Nifti2Header) if kind.may_contain_header(block)]
        if not kinds:
            return None
        header: Any = kinds[0](block[: kinds[0].sizeof_hdr], check=False)
        offset = max(int(header["vox_offset"]), 0)
        room = -1
        if data_file(str(path)) is None:
            offset = max(offset, header.single_vox_offset)
            room = offset - header.single_vox_offset
        header["vox_offset"] = header.single_vox_offset  # or the checks would object
        header.check_fix()
        if not 1 <= header["dim"][0] <= 7:
            raise ValueError(f"it has {header['dim'][0]} axes")
        _read_extensions(path, header, file, room)
        shape = tuple(map(int, header.get_data_shape()))
        return header, DataLayout(shape, header.get_data_dtype(), offset, _scaling(header))


def open_data(path: Path, layout: DataLayout) -> DataFile:
    """Open the values of the image whose header is at ``path``, and check that all are there."""
    if layout.dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds {layout.dtype} values, not real numbers")
    if min(layout.shape, default=0) < 1:
        raise InputError(f"{path}: its header gives the invalid shape {layout.shape}")
    size = layout.offset + math.prod(layout.shape) * layout.dtype.itemsize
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


def _padded_to_three(parameters: Sequence[float]) -> list[float]:
    return [*parameters, 0, 0, 0][:3]


def _nifti1_header(
    dim: list[int],
    pixdim: list[float],
    geometry: Geometry,
    start: float,
    slicing: Slicing,
    offset: int,
    intent: Intent,
) -> bytes:
    header = bytearray(_NIFTI1_BYTES)
    struct.pack_into("<i", header, 0, _NIFTI1_BYTES)
    struct.pack_into("<B8h", header, 39, slicing.dim_info, *dim)
    struct.pack_into("<3fh", header, 56, *_padded_to_three(intent.parameters), intent.code)
    struct.pack_into("<3h", header, 70, FLOAT32, 32, slicing.first)  # datatype, bitpix
    struct.pack_into("<8f", header, 76, *pixdim)
    struct.pack_into("<3f", header, 108, offset, 1, 0)  # vox_offset, scl_slope, scl_inter
    struct.pack_into("<h2B", header, 120, slicing.last, slicing.code, geometry["unit"] | _SECONDS)
    struct.pack_into("<2f", header, 132, slicing.duration, start)
    struct.pack_into("<2h18f", header, 252, *geometry["codes"], *geometry["transforms"])
    struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header)


def _nifti2_header(
    dim: list[int],
    pixdim: list[float],
    geometry: Geometry,
    start: float,
    slicing: Slicing,
    offset: int,
    intent: Intent,
) -> bytes:
    header = bytearray(_NIFTI2_BYTES)
    struct.pack_into("<i8s", header, 0, _NIFTI2_BYTES, b"n+2\0\r\n\x1a\n")
    struct.pack_into("<2h", header, 12, FLOAT32, 32)  # datatype, bitpix
    struct.pack_into("<8q", header, 16, *dim)
    struct.pack_into("<3d", header, 80, *_padded_to_three(intent.parameters))
    struct.pack_into("<8d", header, 104, *pixdim)
    struct.pack_into("<q2d", header, 168, offset, 1, 0)  # vox_offset, scl_slope, scl_inter
    struct.pack_into("<2i18d", header, 344, *geometry["codes"], *geometry["transforms"])
    struct.pack_into("<2d2q", header, 208, slicing.duration, start, slicing.first, slicing.last)
    struct.pack_into("<2i", header, 496, slicing.code, geometry["unit"] | _SECONDS)
    struct.pack_into("<i16sB", header, 504, intent.code, intent.name, slicing.dim_info)
    return bytes(header)


def pack_header(
    shape: Sequence[int],
    geometry: Geometry,
    tr: float,
    start: float,
    slicing: Slicing,
    extension: tuple[int, bytes],
    intent: Intent,
) -> bytes:
    """Pack all that precedes little-endian float32 data.

    ``extension`` is a code and its content. The header is NIfTI-2 if the ``intent`` names a kind of
    CIFTI, or if an axis is too long for NIfTI-1.
    """
    dim = [len(shape), *shape] + [1] * (7 - len(shape))
    pixdim = [*geometry["pixdim"], tr, 1, 1, 1]
    code, content = extension
    # An extension's size counts its own 8 bytes of size and code, and is a multiple of 16.
    content += bytes(-(len(content) + 8) % 16)

    if intent.name or max(shape) > _NIFTI1_LONGEST_AXIS:
        offset = _NIFTI2_BYTES + _EXTENSION_PREFIX.size + len(content)
        header = _nifti2_header(dim, pixdim, geometry, start, slicing, offset, intent)
    else:
        # NIfTI-1 holds the data's offset as a float32, so pad until it is one exactly.
        excess_bits = max((len(content) + 1024).bit_length() - 23, 0)
        alignment = max(16, 1 << excess_bits)
        content_start = _NIFTI1_BYTES + _EXTENSION_PREFIX.size
        content += bytes(-(content_start + len(content)) % alignment)
        offset = content_start + len(content)
        header = _nifti1_header(dim, pixdim, geometry, start, slicing, offset, intent)
    return header + _EXTENSION_PREFIX.pack(1, 0, 0, 0, len(content) + 8, code) + content
