"""Where a map passes its threshold."""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.io.images.space import Space

LEAST_SIZE = 5  # voxels; smaller clusters are counted, and not listed


class Peak(NamedTuple):
    """The strongest value of a cluster of ``size`` voxels, at the flat index ``voxel``."""

    value: float
    size: int
    voxel: int


def place_of(space: Space, voxel: int) -> str:
    """Millimetres to the right, the front and the top; or the number of a node or a row."""
    if not space.has_neighbours:
        return f"{space.unit} {space.details.get('nodes', range(space.size))[voxel]}"
    indices = np.unravel_index(voxel, space.shape, order="F")
    return ", ".join(str(round(mm)) for mm in space.affine[:3] @ [*indices, 1]) + " mm"


def peaks(space: Space, voxels: Ints, values: Floats, threshold: float) -> list[Peak]:
    """Of every cluster, the strongest first. Voxels of one sign that share a face are joined.

    Where there is no grid, each value stands alone.
    """
    passing = np.flatnonzero(np.abs(values) >= threshold)
    passing = passing[np.argsort(-np.abs(values[passing]), kind="stable")]
    voxels, values = voxels[passing], values[passing]
    cluster_of = np.arange(len(voxels))
    if space.has_neighbours:
        from scipy import ndimage

        for sign in (1, -1):
            has_sign = sign * values > 0
            marked = np.zeros(space.size, bool)
            marked[voxels[has_sign]] = True
            labels = ndimage.label(space.grid_of(marked).T)[0].ravel()
            cluster_of[has_sign] = sign * labels[voxels[has_sign]]
    _, firsts, sizes = np.unique(cluster_of, return_index=True, return_counts=True)
    return [
        Peak(float(values[first]), int(size), int(voxels[first]))
        for first, size in sorted(zip(firsts, sizes, strict=True))
    ]
