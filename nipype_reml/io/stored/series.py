"""The masked time series that BoldPrep hands to the later stages. docs/formats.md lays it out."""

from collections.abc import Iterable
from functools import cache, partial
from typing import BinaryIO

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.io.images.dataset import Dataset, VoxelRows
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import Source
from nipype_reml.io.stored.container import read_archive, write_archive
from nipype_reml.io.stored.tables import StreamedTable

_KIND = "series"


def write_series(
    file: BinaryIO, space: Space, voxels: Ints, n_volumes: int, blocks: Iterable[Floats]
) -> None:
    """Store the time series of ``voxels``, from consecutive ``blocks`` of voxels × volumes."""
    series = StreamedTable((len(voxels), n_volumes), blocks)
    write_archive(file, _KIND, {"space": space.to_json()}, {"voxels": voxels, "series": series})


def open_series(source: Source) -> Dataset:
    """Open a stored series. No value is read yet. Voxels that it does not hold are zero."""
    with read_archive(source.name, _KIND) as archive:
        space = Space.from_json(archive.meta["space"])
        voxels = archive.array("voxels")
        table = archive.table("series")
        if voxels.shape != table.shape[:1]:
            raise ValueError("it does not have one time series for each voxel")

    @cache
    def checked_values() -> Floats:
        for _ in table.checked_blocks():
            pass
        return table.mapped()

    def read_volume(index: int, start: int, stop: int) -> Floats:
        volume = np.zeros(space.size, np.float32)
        volume[voxels] = checked_values()[:, index]
        return volume[start:stop]

    readers = [partial(read_volume, index) for index in range(table.shape[1])]
    return Dataset(source.name, space, readers, by_voxel=VoxelRows(voxels, table))
