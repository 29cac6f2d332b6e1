"""NIfTI-1 and NIfTI-2 volumes, with AFNI's header extension."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.binary import DataFile
from nipype_reml.io.files import require_file
from nipype_reml.io.images.attributes import Attributes, format_extension, parse_extension, text_of
from nipype_reml.io.images.dataset import Dataset, fits_single
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.nifti_header import (
    AFNI_EXTENSION,
    FLOAT32,
    Header,
    geometry_of,
    pack_header,
)
from nipype_reml.io.images.space import Space, volume_space
from nipype_reml.io.sources import data_file

_TEMPLATES = {3: "TLRC", 4: "MNI", 5: "TLRC"}  # by the transform's code
_SECONDS = {16: 1e-3, 24: 1e-6}  # by the time unit's code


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


def data_of(path: Path, shape: Sequence[int], dtype: np.dtype, offset: int) -> DataFile:
    if dtype.kind not in "iuf":
        raise InputError(f"{path}: it holds {dtype} values, not real numbers")
    if min(shape, default=0) < 1:
        raise InputError(f"{path}: its header gives the shape {shape}")
    size = offset + math.prod(map(int, shape)) * dtype.itemsize
    return DataFile(require_file(data_file(str(path)) or path), size)


def _derived_geometry(space: Space) -> dict[str, Any]:
    from nibabel import Nifti1Header

    header = Nifti1Header()
    code = 1 if space.view != "tlrc" else 4 if space.template.startswith("MNI") else 3
    header.set_qform(space.affine, code)
    header.set_sform(space.affine, code)
    header.set_xyzt_units("mm")
    return geometry_of(header)


def _space(header: Header, attributes: Attributes) -> Space:
    step = header.time_step if math.isfinite(header.time_step) else 0.0
    qform, sform = header.geometry["codes"] if header.geometry else (0, 0)
    template = _TEMPLATES.get(sform or qform, "ORIG")
    named = text_of(attributes, "TEMPLATE_SPACE")
    if template != "ORIG" and named not in ("", "ORIG"):
        template = named
    return volume_space(
        header.shape,
        header.affine,
        tr=step * _SECONDS.get(header.time_unit, 1),
        view="orig" if template == "ORIG" else "tlrc",
        template=template,
        history=text_of(attributes, "HISTORY_NOTE"),
        details={"nifti": header.geometry},
    )


def open_nifti(path: Path, header: Header) -> Dataset:
    """The geometry is the NIfTI header's: other tools leave AFNI's extension behind unchanged."""
    shape, dtype, offset, scaling = header[:4]
    data = data_of(path, shape, dtype, offset)
    try:
        attributes = parse_extension(header.afni_extension)
    except InputError as error:
        log.warning("%s: its AFNI extension is ignored: %s", path, error)
        attributes = {}
    with about(path):
        if sum(size > 1 for size in shape[3:]) > 1:
            raise InputError(f"its shape is {shape}; only one axis may follow the third")
        space, count = _space(header, attributes), math.prod(shape[3:])
        limits.require_within(count, limits.VOLUMES, "volumes")
    step = space.size * dtype.itemsize
    readers = [data.reader(offset + k * step, dtype, space.size, *scaling) for k in range(count)]
    single = fits_single(dtype) and scaling == (1, 0)
    return Dataset(str(path), space, readers, attributes, single, not data.compressed)


def write_nifti(file: BinaryIO, maps: Maps) -> None:
    """A time series is 4D, and a bucket is (x, y, z, 1, volumes) or, with one volume, 3D."""
    space = maps.space
    beyond = (maps.count,) if maps.is_series else (1, maps.count) if maps.count > 1 else ()
    shape = (*space.shape, *beyond)
    numbers = ",".join(map(str, (*(*shape, 1, 1)[:5], FLOAT32)))
    attributes: Attributes = {"TEMPLATE_SPACE": space.template} | maps.all_attributes
    if space.history:
        attributes["HISTORY_NOTE"] = space.history
    geometry = space.details.get("nifti") or _derived_geometry(space)
    extension = AFNI_EXTENSION, format_extension(attributes, numbers)
    file.write(pack_header(shape, geometry, space.tr if maps.is_series else 0, extension))
    for volume in maps.whole_volumes():
        file.write(volume.data)
