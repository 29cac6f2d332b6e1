"""NIfTI-1 and NIfTI-2 volumes, with AFNI's header extension. Analyze files are read too.

nibabel reads the header. The values are streamed by `DataFile`, a volume at a time.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, log
from nipype_reml.io.images.attributes import (
    Attributes,
    format_extension,
    numbers_of,
    parse_extension,
    text_of,
    time_attributes,
)
from nipype_reml.io.images.dataset import Dataset, fits_single
from nipype_reml.io.images.headers import (
    FLOAT32,
    DataLayout,
    Geometry,
    Slicing,
    geometry_of,
    load_header,
    load_image,
    open_data,
    pack_header,
)
from nipype_reml.io.images.maps import Intent, Maps
from nipype_reml.io.images.space import Space, volume_space
from nipype_reml.io.sources import Source

_AFNI_EXTENSION = 4
# The codes of a qform or sform.
_SCANNER = 1
_ALIGNED = 2
_TALAIRACH = 3
_MNI = 4
_OTHER_TEMPLATE = 5
_TEMPLATES = {_TALAIRACH: "TLRC", _MNI: "MNI", _OTHER_TEMPLATE: "TLRC"}
_VIEWS = {"ORIG": "orig", "ACPC": "acpc"}  # by template; any other is in the tlrc view
_CIFTI_INTENTS = range(3000, 3100)
# By the bits of xyzt_units.
_TIME_UNIT_BITS = 0b111000
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
_MM_PER_UNIT = {1: 1e3, 3: 1e-3}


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


def _finite(value: Any) -> float:
    return float(value) if math.isfinite(value) else 0.0


def _affine(header: Any, geometry: Geometry) -> Floats:
    """The 4 × 4 affine in millimetres. With no qform or sform, it only scales the indices."""
    if any(geometry["codes"]):
        try:
            affine = header.get_best_affine()
        except ValueError:
            raise InputError("its qform is not a rotation") from None
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    millimetres = _MM_PER_UNIT.get(geometry["unit"], 1)
    return np.diag([millimetres] * 3 + [1]) @ affine


def _slice_times(header: Any, attributes: Attributes, n_slices: int, seconds: float) -> list[float]:
    """The slice times along the third axis, in seconds; empty if they are not known.

    AFNI's extension comes first: it can hold any times, and the header only standard patterns.
    """
    from nibabel.spatialimages import HeaderDataError

    offsets = numbers_of(attributes, "TAXIS_OFFSETS")
    if len(offsets) == n_slices:
        return [float(offset) for offset in offsets]
    if header.get_dim_info()[2] == 2 and header["slice_duration"] > 0:
        with suppress(HeaderDataError, KeyError, IndexError):
            times = [seconds * (time or 0.0) for time in header.get_slice_times()]
            return times if len(times) == n_slices else []
    return []


def _space(header: Any, shape: tuple[int, ...], attributes: Attributes) -> Space:
    """The space of a NIfTI file.

    The grid comes from the NIfTI header, since other tools leave AFNI's extension stale.
    """
    geometry = geometry_of(header)
    seconds = _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & _TIME_UNIT_BITS, 1)
    slicing = [int(header[name]) for name in ("dim_info", "slice_code", "slice_start", "slice_end")]
    details: dict[str, Any] = {
        "nifti": geometry,
        "slicing": [*slicing, seconds * _finite(header["slice_duration"])],
    }
    affine = _affine(header, geometry)
    if not any(geometry["codes"]) or geometry["unit"] in _MM_PER_UNIT:
        details["misread_as"] = header.get_best_affine().tolist()

    qform_code, sform_code = geometry["codes"]
    code = sform_code or qform_code
    template = _TEMPLATES.get(code, "ORIG")
    named_template = text_of(attributes, "TEMPLATE_SPACE")
    if code == _ALIGNED:
        template = named_template or template
        details["view_is_unknown"] = not named_template
    elif template != "ORIG" and named_template not in ("", "ORIG"):
        template = named_template
    return volume_space(
        shape,
        affine,
        tr=seconds * _finite(header["pixdim"][4]),
        start=seconds * _finite(header["toffset"]),
        slice_times=_slice_times(header, attributes, (*shape, 1, 1)[2], seconds),
        view=_VIEWS.get(template, "tlrc"),
        template=template,
        history=text_of(attributes, "HISTORY_NOTE"),
        details=details,
    )


def _dataset(path: Path, layout: DataLayout, space: Space, attributes: Attributes) -> Dataset:
    data = open_data(path, layout)
    n_volumes = math.prod(layout.shape[3:])
    with about(path):
        if sum(size > 1 for size in layout.shape[3:]) > 1:
            raise InputError(
                f"its shape is {layout.shape}; besides the three spatial axes, "
                "only one axis may be longer than 1"
            )
        limits.require_within(n_volumes, limits.VOLUMES, "volumes")
    volume_bytes = space.size * layout.dtype.itemsize
    offsets = [layout.offset + index * volume_bytes for index in range(n_volumes)]
    return Dataset(
        str(path),
        space,
        [data.reader(offset, layout.dtype, space.size, *layout.scaling) for offset in offsets],
        attributes,
        single=fits_single(layout.dtype) and layout.scaling == (1, 0),
        seekable=not data.compressed,
    )


def _open_with_nibabel(path: Path) -> Dataset:
    """Open an Analyze file. Any other format is refused by name."""
    import nibabel

    image = load_image(path)
    if not isinstance(image, nibabel.AnalyzeImage):
        raise InputError(
            f"{path}: {type(image).__name__} files cannot be read. Convert it to NIfTI"
        )
    layout = DataLayout.of_proxy(image.dataobj)
    with about(path):
        space = volume_space(layout.shape, image.affine, tr=_finite(image.header["pixdim"][4]))
    return _dataset(path, layout, space, {})


def open_nifti(source: Source) -> Dataset:
    """Open a NIfTI file, which its header may show to be CIFTI."""
    path = Path(source.name)
    loaded = load_header(path)
    if loaded is None:
        return _open_with_nibabel(path)
    header, layout = loaded
    if header.sizeof_hdr > 348 and int(header["intent_code"]) in _CIFTI_INTENTS:
        from nipype_reml.io.images.cifti import cifti_dataset

        return cifti_dataset(path, header, layout)
    attributes = _afni_attributes(path, header)
    with about(path):
        space = _space(header, layout.shape, attributes)
    return _dataset(path, layout, space, attributes)


def _geometry_from_affine(space: Space) -> Geometry:
    """The header fields for a space that did not come from a NIfTI file."""
    from nibabel import Nifti1Header

    if space.view == "orig":
        code = _SCANNER
    elif space.view == "acpc":
        code = _ALIGNED
    elif space.template.startswith("MNI"):
        code = _MNI
    elif space.template.startswith(("TLRC", "TT_")):
        code = _TALAIRACH
    else:
        code = _OTHER_TEMPLATE
    header = Nifti1Header()
    header.set_qform(space.affine, code)
    header.set_sform(space.affine, code)
    header.set_xyzt_units("mm")
    return geometry_of(header)


def _slicing_from_times(times: Sequence[float]) -> Slicing:
    """The header's pattern for these slice times, if they follow one."""
    from nibabel import Nifti1Header

    duration = (max(times) - min(times)) / max(len(times) - 1, 1)
    header = Nifti1Header()
    header.set_data_shape((1, 1, len(times)))
    header.set_dim_info(slice=2)
    header.set_slice_duration(duration)
    unpatterned = Slicing(int(header["dim_info"]))
    for code in range(1, 7):
        header["slice_code"] = code
        if duration and np.allclose(header.get_slice_times(), times, atol=1e-3):
            return unpatterned._replace(code=code, last=len(times) - 1, duration=duration)
    return unpatterned


def _slicing(maps: Maps) -> Slicing:
    space = maps.space
    if not maps.is_series:
        return Slicing()
    if "slicing" in space.details:
        return Slicing(*space.details["slicing"])
    return _slicing_from_times(space.slice_times) if space.slice_times else Slicing()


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

    attributes: Attributes = {}
    if not space.details.get("view_is_unknown"):
        attributes["TEMPLATE_SPACE"] = space.template
    if maps.is_series and space.slice_times:
        attributes |= time_attributes(space, maps.count)
    attributes |= maps.all_attributes
    if space.history:
        attributes["HISTORY_NOTE"] = space.history
    five_axes = (*shape, 1, 1)[:5]
    nifti_numbers = ",".join(map(str, (*five_axes, FLOAT32)))
    extension = (_AFNI_EXTENSION, format_extension(attributes, nifti_numbers))

    geometry = space.details.get("nifti") or _geometry_from_affine(space)
    tr, start = (space.tr, space.start) if maps.is_series else (0, 0)
    intent = maps.intent_of(0) if maps.count == 1 else Intent()  # a header has room for only one
    file.write(pack_header(shape, geometry, tr, start, _slicing(maps), extension, intent))
    for volume in maps.whole_volumes():
        file.write(volume.data)
