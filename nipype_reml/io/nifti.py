"""NIfTI-1 and NIfTI-2 volumes, with AFNI's header extension."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.attributes import Attributes, format_extension, parse_extension, text_of
from nipype_reml.io.binary import DataFile
from nipype_reml.io.dataset import Dataset, fits_single
from nipype_reml.io.files import require_file
from nipype_reml.io.maps import Maps
from nipype_reml.io.sources import data_file
from nipype_reml.io.space import Space, volume_space

_AFNI_EXTENSION = 4
_FLOAT32 = 16
_TEMPLATES = {3: "TLRC", 4: "MNI", 5: "TLRC"}  # by the transform's code
_SECONDS = {16: 1e-3, 24: 1e-6}  # by the time unit's code
_QUATERNION = ("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z")


def load_image(path: Path) -> Any:
    """nibabel's image, with its data left on disk."""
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


def data_of(path: Path, proxy: Any) -> DataFile:
    if proxy.dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds {proxy.dtype} values, not real numbers")
    if min(proxy.shape, default=0) < 1:
        raise InputError(f"{path}: its header gives the shape {proxy.shape}")
    size = int(proxy.offset) + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    return DataFile(require_file(data_file(str(path)) or path), size)


def _geometry(header: Any) -> dict[str, Any]:
    """The header's own account of where the voxels are, to be repeated in outputs."""
    return {
        "pixdim": header["pixdim"][:4].tolist(),
        "codes": [int(header["qform_code"]), int(header["sform_code"])],
        "transforms": [float(header[name]) for name in _QUATERNION]
        + [value for row in "xyz" for value in header[f"srow_{row}"].tolist()],
        "unit": int(header["xyzt_units"]) & 7,
    }


def _derived_geometry(space: Space) -> dict[str, Any]:
    from nibabel import Nifti1Header

    header = Nifti1Header()
    code = 1 if space.view != "tlrc" else 4 if space.template.startswith("MNI") else 3
    header.set_qform(space.affine, code)
    header.set_sform(space.affine, code)
    header.set_xyzt_units("mm")
    return _geometry(header)


def _afni_attributes(path: Path, header: Any) -> Attributes:
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() == _AFNI_EXTENSION:
            try:
                return parse_extension(extension.content)
            except InputError as error:
                log.warning("%s: its AFNI extension is ignored: %s", path, error)
    return {}


def _space(image: Any, attributes: Attributes) -> Space:
    header, history = image.header, text_of(attributes, "HISTORY_NOTE")
    tr = float(header["pixdim"][4]) if math.isfinite(header["pixdim"][4]) else 0.0
    if "sform_code" not in header:  # Analyze
        return volume_space(image.shape, image.affine, tr=tr)
    template = _TEMPLATES.get(int(header["sform_code"]) or int(header["qform_code"]), "ORIG")
    named = text_of(attributes, "TEMPLATE_SPACE")
    if template != "ORIG" and named not in ("", "ORIG"):
        template = named
    return volume_space(
        image.shape,
        image.affine,
        tr=tr * _SECONDS.get(int(header["xyzt_units"]) & 56, 1),
        view="orig" if template == "ORIG" else "tlrc",
        template=template,
        history=history,
        details={"nifti": _geometry(header)},
    )


def open_nifti(path: Path, image: Any) -> Dataset:
    """The geometry is the NIfTI header's: other tools leave AFNI's extension behind unchanged."""
    proxy = image.dataobj
    data, attributes = data_of(path, proxy), _afni_attributes(path, image.header)
    with about(path):
        if sum(size > 1 for size in image.shape[3:]) > 1:
            raise InputError(f"its shape is {image.shape}; only one axis may follow the third")
        space, count = _space(image, attributes), math.prod(image.shape[3:])
        limits.require_within(count, limits.VOLUMES, "volumes")
    step, scaling = space.size * proxy.dtype.itemsize, (float(proxy.slope), float(proxy.inter))
    readers = [
        data.reader(int(proxy.offset) + index * step, proxy.dtype, space.size, *scaling)
        for index in range(count)
    ]
    single = fits_single(proxy.dtype) and scaling == (1, 0)
    return Dataset(str(path), space, readers, attributes, single, not data.compressed)


def pack_header(
    shape: Sequence[int],
    geometry: dict[str, Any],
    tr: float,
    extension: tuple[int, bytes],
    intent: tuple[int, bytes] | None = None,
) -> bytes:
    """All that precedes float32 data: NIfTI-1, or NIfTI-2 for a long axis or an intent.

    Packed here because the data are streamed after it, and because importing nibabel would
    double the cost of a contrast from a saved fit.
    """
    code, content = extension
    content += bytes(-(len(content) + 8) % 16)
    dim = [len(shape), *shape, *[1] * (7 - len(shape))]
    pixdim, units = [*geometry["pixdim"], tr, 1, 1, 1], geometry["unit"] | 8
    wide = intent is not None or max(shape) > 32767
    size = 540 if wide else 348
    header = bytearray(size)
    if not wide:
        # NIfTI-1 holds the data's offset as a float32, so it must be one exactly.
        grain = max(16, 1 << max((len(content) + 1024).bit_length() - 23, 0))
        content += bytes(-(size + 12 + len(content)) % grain)
    offset = size + 12 + len(content)
    if wide:
        struct.pack_into("<i8s2h8q", header, 0, size, b"n+2\0\r\n\x1a\n", _FLOAT32, 32, *dim)
        struct.pack_into("<8dq2d", header, 104, *pixdim, offset, 1, 0)
        struct.pack_into("<2i18d", header, 344, *geometry["codes"], *geometry["transforms"])
        struct.pack_into("<2i16s", header, 500, units, *(intent or (0, b"")))
    else:
        struct.pack_into("<i36x8h14x2h", header, 0, size, *dim, _FLOAT32, 32)
        struct.pack_into("<11f3xB", header, 76, *pixdim, offset, 1, 0, units)
        struct.pack_into("<2h18f", header, 252, *geometry["codes"], *geometry["transforms"])
        struct.pack_into("4s", header, 344, b"n+1")
    return bytes(header) + struct.pack("<4B2i", 1, 0, 0, 0, len(content) + 8, code) + content


def write_nifti(file: BinaryIO, maps: Maps) -> None:
    """A time series is 4D, and a bucket is (x, y, z, 1, volumes) or, with one volume, 3D."""
    space = maps.space
    beyond = (maps.count,) if maps.is_series else (1, maps.count) if maps.count > 1 else ()
    shape = (*space.shape, *beyond)
    numbers = ",".join(map(str, (*(*shape, 1, 1)[:5], _FLOAT32)))
    attributes: Attributes = {"TEMPLATE_SPACE": space.template} | maps.all_attributes
    if space.history:
        attributes["HISTORY_NOTE"] = space.history
    geometry = space.details.get("nifti") or _derived_geometry(space)
    extension = _AFNI_EXTENSION, format_extension(attributes, numbers)
    file.write(pack_header(shape, geometry, space.tr if maps.is_series else 0, extension))
    for volume in maps.whole_volumes():
        file.write(volume.data)
