"""NIfTI files as SPM uses them: described in an ``SPM.mat``, and written in their input's type."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.headers import DataLayout, load_header
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import data_file, parse_source

_ENDINGS = (".nii", ".img", ".hdr")  # SPM reads no compressed file
_NO_EXTENSIONS = bytes(4)
# NIfTI's codes for the types that SPM can write.
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}


class Storage(NamedTuple):
    """How a file holds its values: as ``slope`` times numbers of ``dtype``, plus ``intercept``."""

    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0

    @property
    def is_integer(self) -> bool:
        return self.dtype.kind in "iu"

    def stored(self, values: Floats) -> np.ndarray:
        """The numbers that stand for ``values``. Integers are rounded, and hold NaN as zero."""
        if (self.slope, self.intercept) != (1, 0):
            values = (values - self.intercept) / self.slope
        if self.is_integer:
            limits = np.iinfo(self.dtype)
            values = np.rint(np.nan_to_num(values), dtype=float).clip(limits.min, limits.max)
        return values.astype(self.dtype, copy=False)


def type_of_code(code: int) -> np.dtype:
    """The data type that this code stands for in NIfTI and SPM."""
    if code not in _TYPES:
        known = ", ".join(f"{key} ({np.dtype(name)})" for key, name in _TYPES.items())
        raise InputError(
            f"data_type cannot be {code}. It must be 0 for the input's type, or one of {known}"
        )
    return np.dtype(_TYPES[code])


def _header_and_layout(name: str | Path) -> tuple[Any, DataLayout] | None:
    """The header and layout of a .nii file, or of a .hdr/.img pair. None for any other file."""
    if not str(name).removesuffix(".gz").endswith(_ENDINGS):
        return None
    return load_header(Path(parse_source(str(name)).name))


def storage_of(name: str | Path) -> Storage | None:
    """How a NIfTI file holds its values. None for any other file."""
    loaded = _header_and_layout(name)
    if loaded is None:
        return None
    _, layout = loaded
    return Storage(layout.dtype, *layout.scaling)


def write_like(
    source: Path, path: Path, volumes: Iterable[Floats], storage: Storage, transaction: Transaction
) -> None:
    """Write flat ``volumes`` to ``path``, under the header of the NIfTI file ``source``."""
    loaded = _header_and_layout(source)
    assert loaded
    header, _ = loaded
    header.set_data_dtype(storage.dtype)
    header.set_slope_inter(storage.slope, storage.intercept)
    storage = storage._replace(dtype=header.get_data_dtype())  # in the header's byte order
    is_pair = path.suffix != ".nii"
    if is_pair:
        header["vox_offset"] = 0
        transaction.write(path.with_suffix(".hdr"), header.binaryblock)
    with transaction.open(path.with_suffix(".img") if is_pair else path) as file:
        if not is_pair:
            file.write(header.binaryblock + _NO_EXTENSIONS)
        for volume in volumes:
            file.write(storage.stored(volume).tobytes())


def spm_affine(space: Space) -> Floats:
    """The affine for SPM's voxel indices, which count from 1."""
    affine = space.affine
    affine[:3, 3] -= affine[:3, :3].sum(axis=1)
    return affine


def struct_array(rows: list[dict[str, Any]]) -> np.ndarray:
    """Turn dictionaries with the same keys into a 1 × n MATLAB struct array, for ``savemat``."""
    structs = np.empty((1, len(rows)), [(key, object) for key in rows[0]])
    for index, row in enumerate(rows):
        structs[0, index] = tuple(row.values())
    return structs


def volume_struct(name: str, space: Space) -> dict[str, Any] | None:
    """The structure by which SPM reads a file of one volume. None if SPM could not read it."""
    from scipy.io.matlab import MatlabObject

    if not name.endswith(_ENDINGS):
        return None
    loaded = _header_and_layout(name)
    if loaded is None:
        return None
    header, layout = loaded
    values_name = data_file(name) or name
    shape = np.array(space.shape, float)
    type_code = float(header["datatype"])
    is_big_endian = float(header.endianness == ">")
    slope, intercept = layout.scaling
    values = {
        "fname": values_name,
        "dim": shape,
        "dtype": type_code,
        "be": is_big_endian,
        "offset": float(layout.offset),
        "pos": np.ones(3),
        "scl_slope": slope,
        "scl_inter": intercept,
        "permission": "rw",
    }
    image = {
        "hdr": {key: header[key] for key in header},
        "dat": MatlabObject(struct_array([values]), "file_array"),
        "extras": {},
    }
    return {
        "fname": values_name,
        "dim": shape,
        "dt": np.array([type_code, is_big_endian]),
        "pinfo": np.array([[slope], [intercept], [layout.offset]]),
        "mat": spm_affine(space),
        "n": np.ones(2),
        "descrip": "",
        "private": MatlabObject(struct_array([image]), "nifti"),
    }
