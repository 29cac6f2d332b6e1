"""AFNI's own format: attributes in a .HEAD file, and volumes in a .BRIK file."""

import math
import os
import time
from pathlib import Path
from typing import BinaryIO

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
)
from nipype_reml.io.images.dataset import Dataset, fits_single
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space, volume_space
from nipype_reml.io.sources import data_file

VIEWS = ("orig", "acpc", "tlrc")
_TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8"}
_DICOM = np.diag([-1.0, -1, 1, 1])  # AFNI's x and y run the other way from NIfTI's
_RISING = (0, 3, 4)  # the orientation codes R→L, A→P and I→S
_MILLISECONDS, _SECONDS = 77001, 77002
_GRID = ("ORIENT_SPECIFIC", "ORIGIN", "DELTA")


def _required(attributes: Attributes, name: str, count: int) -> list[float]:
    values = numbers_of(attributes, name)[:count]
    if len(values) < count or not all(map(math.isfinite, values)):
        raise InputError(f"its header lacks {name}, with {count} values")
    return values


def _cardinal(attributes: Attributes) -> Floats:
    """The grid with no obliquity, in AFNI's coordinates."""
    matrix = np.zeros((4, 4))
    matrix[3, 3] = 1
    columns = zip(*(_required(attributes, name, 3) for name in _GRID), strict=True)
    for axis, (orientation, origin, step) in enumerate(columns):
        matrix[int(orientation) // 2 % 3, [axis, 3]] = step, origin
    return matrix


def _space(attributes: Attributes) -> Space:
    matrix = _cardinal(attributes)
    if len(real := numbers_of(attributes, "IJK_TO_DICOM_REAL")) == 12 and any(real):
        matrix[:3] = np.reshape(real, (3, 4))
    view = VIEWS[int(_required(attributes, "SCENE_DATA", 1)[0]) % 3]
    tr = (numbers_of(attributes, "TAXIS_FLOATS")[1:2] or [0.0])[0]
    if numbers_of(attributes, "TAXIS_NUMS")[2:3] == [_MILLISECONDS]:
        tr /= 1000
    shape = tuple(int(size) for size in _required(attributes, "DATASET_DIMENSIONS", 3))
    if min(shape) < 1:
        raise InputError(f"its header gives the shape {shape}")
    return volume_space(
        shape,
        _DICOM @ matrix,
        tr=tr,
        view=view,
        template=text_of(attributes, "TEMPLATE_SPACE") or view.upper(),
        history=text_of(attributes, "HISTORY_NOTE"),
        details={"brik": {name: attributes[name] for name in _GRID}},
    )


def _types(attributes: Attributes, count: int) -> list[np.dtype]:
    order = {"MSB_FIRST": ">", "LSB_FIRST": "<"}.get(text_of(attributes, "BYTEORDER_STRING"), "=")
    codes = numbers_of(attributes, "BRICK_TYPES") or [1]
    if unknown := [code for code in codes if code not in _TYPES]:
        raise InputError(f"its BRICK_TYPES include {unknown[0]}, which is not a real number type")
    return [np.dtype(order + _TYPES[int(code)]) for code in (codes + codes[-1:] * count)[:count]]


def open_brik(path: Path) -> Dataset:
    require_file(path)
    with about(path):
        limits.require_within(path.stat().st_size, limits.TEXT_BYTES, "bytes of header")
        attributes = parse_head(path.read_bytes())
        space, count = _space(attributes), int(_required(attributes, "DATASET_RANK", 2)[1])
        if count < 1:
            raise InputError("it has no volumes")
        limits.require_within(count, limits.VOLUMES, "volumes")
        types = _types(attributes, count)
    factors = [f or 1 for f in (numbers_of(attributes, "BRICK_FLOAT_FACS") + [0] * count)[:count]]
    size = space.size * sum(dtype.itemsize for dtype in types)
    data = DataFile(require_file(data_file(str(path)) or path), size)
    readers, offset = [], 0
    for dtype, factor in zip(types, factors, strict=True):
        readers.append(data.reader(offset, dtype, space.size, factor))
        offset += space.size * dtype.itemsize
    single = all(map(fits_single, types)) and set(factors) == {1}
    return Dataset(str(path), space, readers, attributes, single, not data.compressed)


def _nearest_grid(space: Space) -> Attributes:
    """Each axis along the body's axis that it is closest to."""
    from nibabel.orientations import io_orientation

    matrix = _DICOM @ space.affine
    directions = [(int(along), sign) for along, sign in io_orientation(matrix).tolist()]
    return {
        "ORIENT_SPECIFIC": [_RISING[along] ^ (sign < 0) for along, sign in directions],
        "ORIGIN": [float(matrix[along, 3]) for along, _ in directions],
        "DELTA": (space.voxel_size * [sign for _, sign in directions]).tolist(),
    }


def write_brik(file: BinaryIO, maps: Maps, view: str) -> bytes:
    """Write the volumes, and return the .HEAD file that goes with them."""
    space, ranges = maps.space, []
    for volume in maps.whole_volumes():
        file.write(volume.data)
        ranges += [float(volume.min()), float(volume.max())]
    grid = space.details.get("brik") or _nearest_grid(space)
    attributes: Attributes = {
        "TYPESTRING": "3DIM_HEAD_ANAT" if maps.is_series else "3DIM_HEAD_FUNC",
        "IDCODE_STRING": "XYZ_" + os.urandom(11).hex(),
        "IDCODE_DATE": time.ctime(),
        "SCENE_DATA": [VIEWS.index(view), *((2, 0) if maps.is_series else (11, 1)), *[-999] * 5],
        **grid,
        "IJK_TO_DICOM": _cardinal(grid)[:3].ravel().tolist(),
        "IJK_TO_DICOM_REAL": (_DICOM @ space.affine + 0.0)[:3].ravel().tolist(),
        "DATASET_RANK": [3, maps.count, *[0] * 6],
        "DATASET_DIMENSIONS": [*space.shape, 0, 0],
        "BRICK_TYPES": [3] * maps.count,
        "BRICK_FLOAT_FACS": [0.0] * maps.count,
        "BRICK_STATS": ranges,
        "BRICK_LABS": "~".join(f"#{index}" for index in range(maps.count)),
        "BYTEORDER_STRING": "LSB_FIRST",
        "TEMPLATE_SPACE": space.template if view == space.view else view.upper(),
    }
    if maps.is_series:
        attributes["TAXIS_NUMS"] = [maps.count, 0, _SECONDS, *[-999] * 5]
        attributes["TAXIS_FLOATS"] = [0.0, space.tr or 1.0, 0.0, 0.0, 0.0, *[-999999.0] * 3]
    if space.history:
        attributes["HISTORY_NOTE"] = space.history.replace("~", "*")
    return format_head(attributes | maps.all_attributes)
