"""NIfTI-1 and NIfTI-2 volumes, with AFNI's header extension. Analyze files are read too.

nibabel reads the header. The values are streamed by `DataFile`, a volume at a time.
"""

import math
from pathlib import Path
from typing import Any, BinaryIO

from nipype_reml import limits
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.attributes import Attributes, format_extension, parse_extension, text_of
from nipype_reml.io.images.dataset import Dataset, fits_single
from nipype_reml.io.images.headers import (
    FLOAT32,
    Geometry,
    geometry_of,
    load_image,
    open_data,
    pack_header,
)
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space, volume_space
from nipype_reml.io.sources import Source

_AFNI_EXTENSION = 4
# The codes of a qform or sform.
_SCANNER = 1
_TALAIRACH = 3
_MNI = 4
_OTHER_TEMPLATE = 5
_TEMPLATES = {_TALAIRACH: "TLRC", _MNI: "MNI", _OTHER_TEMPLATE: "TLRC"}
_TIME_UNIT_BITS = 0b111000  # of xyzt_units
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}


def _afni_attributes(path: Path, header: Any) -> Attributes:
    for extension in getattr(header, "extensions", ()):
        if extension.get_code() != _AFNI_EXTENSION:
            continue
        try:
            return parse_extension(extension.content)
        except InputError as error:
            log.warning("%s: its AFNI extension is ignored: %s", path, error)
            break
    return {}


def _space(image: Any, attributes: Attributes) -> Space:
    """The grid is the NIfTI header's: other tools leave AFNI's extension behind unchanged."""
    header = image.header
    tr = float(header["pixdim"][4])
    if not math.isfinite(tr):
        tr = 0.0
    geometry = None
    template = "ORIG"
    if "sform_code" in header:  # Analyze has neither transforms nor units
        tr *= _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & _TIME_UNIT_BITS, 1)
        geometry = geometry_of(header)
        qform_code, sform_code = geometry["codes"]
        template = _TEMPLATES.get(sform_code or qform_code, "ORIG")
    afni_template = text_of(attributes, "TEMPLATE_SPACE")
    if template != "ORIG" and afni_template not in ("", "ORIG"):
        template = afni_template
    return volume_space(
        image.dataobj.shape,
        image.affine,
        tr=tr,
        view="orig" if template == "ORIG" else "tlrc",
        template=template,
        history=text_of(attributes, "HISTORY_NOTE"),
        details={"nifti": geometry},
    )


def _volume_dataset(path: Path, image: Any) -> Dataset:
    proxy = image.dataobj
    shape = tuple(map(int, proxy.shape))
    data = open_data(path, proxy)
    attributes = _afni_attributes(path, image.header)
    n_volumes = math.prod(shape[3:])
    with about(path):
        if sum(size > 1 for size in shape[3:]) > 1:
            raise InputError(f"its shape is {shape}; only one axis may follow the third")
        space = _space(image, attributes)
        limits.require_within(n_volumes, limits.VOLUMES, "volumes")

    scaling = (float(proxy.slope), float(proxy.inter))
    volume_bytes = space.size * proxy.dtype.itemsize
    offsets = [int(proxy.offset) + index * volume_bytes for index in range(n_volumes)]
    return Dataset(
        str(path),
        space,
        [data.reader(offset, proxy.dtype, space.size, *scaling) for offset in offsets],
        attributes,
        single=fits_single(proxy.dtype) and scaling == (1, 0),
        seekable=not data.compressed,
    )


def open_nifti(source: Source) -> Dataset:
    """Open a NIfTI file, which its header may show to be CIFTI."""
    import nibabel

    path = Path(source.name)
    image = load_image(path)
    if isinstance(image, nibabel.Cifti2Image):
        from nipype_reml.io.images.cifti import cifti_dataset

        return cifti_dataset(path, image)
    if not isinstance(image, nibabel.AnalyzeImage):  # NIfTI images are a subclass
        raise InputError(
            f"{path}: {type(image).__name__} files cannot be read. Convert it to NIfTI"
        )
    return _volume_dataset(path, image)


def _geometry_from_affine(space: Space) -> Geometry:
    """The header fields for a space that did not come from a NIfTI file."""
    from nibabel import Nifti1Header

    if space.view != "tlrc":
        code = _SCANNER
    elif space.template.startswith("MNI"):
        code = _MNI
    else:
        code = _TALAIRACH
    header = Nifti1Header()
    header.set_qform(space.affine, code)
    header.set_sform(space.affine, code)
    header.set_xyzt_units("mm")
    return geometry_of(header)


def write_nifti(file: BinaryIO, maps: Maps) -> None:
    """Write float32 volumes.

    A time series is 4D. A bucket is (x, y, z, 1, volumes) or, with one volume, 3D.
    """
    space = maps.space
    shape: tuple[int, ...] = space.shape
    if maps.is_series:
        shape += (maps.count,)
    elif maps.count > 1:
        shape += (1, maps.count)

    attributes: Attributes = {"TEMPLATE_SPACE": space.template} | maps.all_attributes
    if space.history:
        attributes["HISTORY_NOTE"] = space.history
    five_axes = (*shape, 1, 1)[:5]
    nifti_numbers = ",".join(map(str, (*five_axes, FLOAT32)))
    extension = (_AFNI_EXTENSION, format_extension(attributes, nifti_numbers))

    geometry = space.details.get("nifti") or _geometry_from_affine(space)
    tr = space.tr if maps.is_series else 0
    file.write(pack_header(shape, geometry, tr, extension))
    for volume in maps.whole_volumes():
        file.write(volume.data)
