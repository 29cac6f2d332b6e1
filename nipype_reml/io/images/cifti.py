"""CIFTI-2 dense files: dtseries and dscalar."""

import hashlib
import json
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.attributes import stat_symbol
from nipype_reml.io.images.dataset import Dataset, fits_single, held
from nipype_reml.io.images.gifti import ATTRIBUTES_KEY, stored_attributes
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.nifti import data_of
from nipype_reml.io.images.nifti_header import pack_header
from nipype_reml.io.images.space import Space
from nipype_reml.io.spool import Spool, row_blocks

_CIFTI_EXTENSION = 32
_SERIES, _SCALARS = (3002, b"ConnDenseSeries"), (3006, b"ConnDenseScalar")
_NO_GEOMETRY = {"pixdim": [1.0] * 4, "codes": [0, 0], "transforms": [0.0] * 18, "unit": 2}


def _space(along: Any, models: Any) -> Space:
    from nibabel import cifti2

    identity = repr((models.name.tolist(), models.vertex.tolist(), models.voxel.tolist()))
    template = cifti2.Cifti2Header.from_axes((cifti2.ScalarAxis(["map"]), models))
    details = {
        "models": hashlib.sha256(identity.encode()).hexdigest()[:16],
        "xml": template.to_xml().decode(),
    }
    tr = float(getattr(along, "step", 0))
    return Space("grayordinates", (len(models), 1, 1), tr=tr, details=details)


def open_cifti(path: Path, image: Any) -> Dataset:
    from nibabel import cifti2

    axes = [image.header.get_axis(index) for index in range(image.ndim)]
    if len(axes) != 2 or not isinstance(axes[1], cifti2.BrainModelAxis):
        raise InputError(f"{path}: only dense CIFTI files (dtseries, dscalar, dlabel) can be read")
    proxy, space = image.dataobj, _space(*axes)
    data, count = data_of(path, proxy.shape, proxy.dtype, int(proxy.offset)), image.shape[0]
    with about(path):
        limits.require_within(count, limits.VOLUMES, "volumes")
    scaling = float(proxy.slope), float(proxy.inter)
    read = data.reader(int(proxy.offset), proxy.dtype, count * space.size, *scaling)
    names = [str(name) for name in getattr(axes[0], "name", ())]
    attributes = stored_attributes(image.header.matrix.metadata, names)
    if not fits_single(proxy.dtype) or scaling != (1, 0):
        values = read(0, count * space.size).reshape(-1, count).T
        readers = [held(volume) for volume in values]
        return Dataset(str(path), space, readers, attributes, False, held_bytes=values.nbytes)

    @cache
    def by_volume() -> Spool:
        """The file keeps each grayordinate's series together."""
        spool = Spool(count, space.size)
        for rows in row_blocks(space.size, 4 * count):
            spool.put(rows, read(rows[0] * count, (rows[-1] + 1) * count).reshape(-1, count).T)
        return spool

    def read_volume(index: int, start: int, stop: int) -> np.ndarray:
        return next(by_volume().blocks(index, index + 1))[0, start:stop]

    volumes = [partial(read_volume, index) for index in range(count)]
    return Dataset(str(path), space, volumes, attributes, seekable=False)


def write_cifti(file: BinaryIO, maps: Maps) -> None:
    """A dtseries for a time series, and otherwise a dscalar with each map's label."""
    from nibabel import cifti2

    space = maps.space
    stored = cifti2.Cifti2Extension(_CIFTI_EXTENSION, space.details["xml"].encode()).get_object()
    along: Any
    if maps.is_series:
        along = cifti2.SeriesAxis(0, space.tr or 1, maps.count)
    else:
        statistics = maps.statistics or [None] * maps.count
        meta = [{"Statistic": stat_symbol(stat)} if stat else {} for stat in statistics]
        along = cifti2.ScalarAxis(list(maps.labels) or [f"#{k}" for k in range(maps.count)], meta)
    header = cifti2.Cifti2Header.from_axes((along, stored.get_axis(1)))
    header.matrix.metadata = cifti2.Cifti2MetaData(
        {ATTRIBUTES_KEY: json.dumps(maps.all_attributes)}
    )
    shape, intent = (1, 1, 1, 1, maps.count, space.size), _SERIES if maps.is_series else _SCALARS
    file.write(pack_header(shape, _NO_GEOMETRY, 1, (_CIFTI_EXTENSION, header.to_xml()), intent))
    for block in maps.by_voxel():
        file.write(block.astype("<f4", copy=False).data)
