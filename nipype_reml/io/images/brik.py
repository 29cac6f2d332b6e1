"""AFNI's own format: attributes in a .HEAD file, and volumes in a .BRIK file."""

import math
import os
import time
from typing import Any, BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about
from nipype_reml.io.binary import DataFile
from nipype_reml.io.files import require_file
from nipype_reml.io.images.attributes import (
    Attributes,
    format_head,
    numbers_of,
    parse_head,
    text_of,
    time_attributes,
)
from nipype_reml.io.images.dataset import Dataset, fits_single
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space, volume_space
from nipype_reml.io.sources import Source, data_file

_VIEWS = ("orig", "acpc", "tlrc")
# The codes of BRICK_TYPES.
_SHORT = 1
_FLOAT = 3
_DTYPES = {0: "u1", _SHORT: "i2", 2: "i4", _FLOAT: "f4", 4: "f8"}
_BYTE_ORDERS = {"MSB_FIRST": ">", "LSB_FIRST": "<"}
# AFNI's x and y run the other way from NIfTI's. This matrix converts in both directions.
_FLIP_XY = np.diag([-1.0, -1, 1, 1])
# The codes of ORIENT_SPECIFIC for x, y and z, where AFNI's coordinate rises or falls.
_RISING = (0, 3, 4)  # R→L, A→P, I→S
_FALLING = (1, 2, 5)
_MILLISECONDS = 77001  # a unit of TAXIS_NUMS
_GRID_ATTRIBUTES = ("ORIENT_SPECIFIC", "ORIGIN", "DELTA")


def _required(attributes: Attributes, name: str, count: int) -> list[float]:
    values = numbers_of(attributes, name)[:count]
    if len(values) < count or not all(map(math.isfinite, values)):
        raise InputError(f"its header lacks a valid {name}, which must have {count} values")
    return values


def _cardinal_matrix(attributes: Attributes) -> Floats:
    """The 4 × 4 matrix from voxel indices to AFNI's coordinates, without any obliquity."""
    orientations, origins, steps = (_required(attributes, name, 3) for name in _GRID_ATTRIBUTES)
    matrix = np.zeros((4, 4))
    matrix[3, 3] = 1
    for axis in range(3):
        coordinate = int(orientations[axis]) // 2 % 3
        matrix[coordinate, axis] = steps[axis]
        matrix[coordinate, 3] = origins[axis]
    return matrix


def _timing(attributes: Attributes, n_slices: int) -> dict[str, Any]:
    """The fields of a `Space` that come from the time axis, if there is one."""
    times = numbers_of(attributes, "TAXIS_FLOATS")
    if len(times) < 2:
        return {}
    per_second = 1000 if numbers_of(attributes, "TAXIS_NUMS")[2:3] == [_MILLISECONDS] else 1
    offsets = [offset / per_second for offset in numbers_of(attributes, "TAXIS_OFFSETS")]
    return {
        "start": times[0] / per_second,
        "tr": times[1] / per_second,
        "slice_times": offsets if len(offsets) == n_slices else [],
    }


def _space(attributes: Attributes) -> Space:
    cardinal = _cardinal_matrix(attributes)
    matrix = cardinal.copy()
    oblique = numbers_of(attributes, "IJK_TO_DICOM_REAL")
    if len(oblique) == 12 and any(oblique):
        matrix[:3] = np.reshape(oblique, (3, 4))
    view = _VIEWS[int(_required(attributes, "SCENE_DATA", 1)[0]) % 3]
    shape = tuple(int(size) for size in _required(attributes, "DATASET_DIMENSIONS", 3))
    return volume_space(
        shape,
        _FLIP_XY @ matrix,
        view=view,
        template=text_of(attributes, "TEMPLATE_SPACE") or view.upper(),
        history=text_of(attributes, "HISTORY_NOTE"),
        details={
            "brik": {name: attributes[name] for name in _GRID_ATTRIBUTES},
            "cardinal": (_FLIP_XY @ cardinal).tolist(),
        },
        **_timing(attributes, shape[2]),
    )


def _padded(values: list[float], count: int, filler: float) -> list[float]:
    return (values + [filler] * count)[:count]


def _dtypes(attributes: Attributes, n_volumes: int) -> list[np.dtype]:
    """Each volume's data type. If BRICK_TYPES lists too few, the last one is repeated."""
    byte_order = _BYTE_ORDERS.get(text_of(attributes, "BYTEORDER_STRING"), "=")
    codes = numbers_of(attributes, "BRICK_TYPES") or [_SHORT]
    for code in codes:
        if code not in _DTYPES:
            raise InputError(f"its BRICK_TYPES include {code}, which is not a real number type")
    codes = _padded(codes, n_volumes, codes[-1])
    return [np.dtype(byte_order + _DTYPES[int(code)]) for code in codes]


def open_brik(source: Source) -> Dataset:
    """Read a .HEAD file. The volumes stay in the .BRIK file until they are asked for."""
    path = require_file(source.name)
    with about(path):
        limits.require_within(path.stat().st_size, limits.TEXT_BYTES, "bytes of header")
        attributes = parse_head(path.read_bytes())
        space = _space(attributes)
        n_volumes = int(_required(attributes, "DATASET_RANK", 2)[1])
        if n_volumes < 1:
            raise InputError("it has no volumes")
        limits.require_within(n_volumes, limits.VOLUMES, "volumes")
        dtypes = _dtypes(attributes, n_volumes)
    stored_factors = _padded(numbers_of(attributes, "BRICK_FLOAT_FACS"), n_volumes, 0)
    factors = [factor or 1 for factor in stored_factors]  # zero means unscaled

    n_bytes = space.size * sum(dtype.itemsize for dtype in dtypes)
    data = DataFile(require_file(data_file(str(path)) or path), n_bytes)
    readers = []
    offset = 0
    for dtype, factor in zip(dtypes, factors, strict=True):
        readers.append(data.reader(offset, dtype, space.size, factor))
        offset += space.size * dtype.itemsize
    single = all(map(fits_single, dtypes)) and set(factors) == {1}
    return Dataset(str(path), space, readers, attributes, single, seekable=not data.compressed)


def _nearest_cardinal_grid(space: Space) -> Attributes:
    """The grid attributes, with each voxel axis along the body's axis that it is closest to."""
    matrix = _FLIP_XY @ space.cardinal + 0.0  # the sum turns -0 into 0
    orientations = []
    origins = []
    steps = []
    for step in matrix[:3, :3].T:
        coordinate = int(np.abs(step).argmax())
        orientations.append(_FALLING[coordinate] if step[coordinate] < 0 else _RISING[coordinate])
        origins.append(float(matrix[coordinate, 3]))
        steps.append(float(step[coordinate]))
    return {"ORIENT_SPECIFIC": orientations, "ORIGIN": origins, "DELTA": steps}


def write_brik(file: BinaryIO, maps: Maps, view: str) -> bytes:
    """Write float32 volumes, and return the content of the .HEAD file that goes with them."""
    value_ranges = []
    for volume in maps.whole_volumes():
        file.write(volume.data)
        value_ranges += [float(volume.min()), float(volume.max())]

    if maps.is_series:
        type_string = "3DIM_HEAD_ANAT"
        type_codes = [2, 0]  # echo-planar, anatomical
    else:
        type_string = "3DIM_HEAD_FUNC"
        type_codes = [11, 1]  # bucket, functional
    space = maps.space
    grid = space.details.get("brik") or _nearest_cardinal_grid(space)
    oblique = _FLIP_XY @ space.affine + 0.0  # the sum turns -0 into 0
    # The zeros and -999s at the ends of lists fill places that the format reserves.
    attributes: Attributes = {
        "TYPESTRING": type_string,
        "IDCODE_STRING": "XYZ_" + os.urandom(11).hex(),
        "IDCODE_DATE": time.ctime(),
        "SCENE_DATA": [_VIEWS.index(view), *type_codes] + [-999] * 5,
        **grid,
        "IJK_TO_DICOM": _cardinal_matrix(grid)[:3].ravel().tolist(),
        "IJK_TO_DICOM_REAL": oblique[:3].ravel().tolist(),
        "DATASET_RANK": [3, maps.count] + [0] * 6,
        "DATASET_DIMENSIONS": [*space.shape, 0, 0],
        "BRICK_TYPES": [_FLOAT] * maps.count,
        "BRICK_FLOAT_FACS": [0.0] * maps.count,
        "BRICK_STATS": value_ranges,
        "BRICK_LABS": "~".join(f"#{index}" for index in range(maps.count)),
        "BYTEORDER_STRING": "LSB_FIRST",
        "TEMPLATE_SPACE": space.template if view == space.view else view.upper(),
    }
    if maps.is_series:
        attributes |= time_attributes(space, maps.count)
    if space.history:
        attributes["HISTORY_NOTE"] = space.history.replace("~", "*")
    return format_head(attributes | maps.all_attributes)
