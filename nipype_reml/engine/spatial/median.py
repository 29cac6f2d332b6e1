"""The median filter that smooths maps of noise parameters."""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks

_VALUES_AT_ONCE = 1 << 20


def _ball(radius: float, voxel_size: Floats, shape: tuple[int, ...]) -> Ints:
    """Steps to the voxels within ``radius``, which is at least 1.01 of the smallest edge."""
    edges = np.asarray(voxel_size, np.float32)
    limit = max(np.float32(min(radius, 1e15)), np.float32(1.01) * edges.min())
    reach = np.minimum(limit / edges + 1, np.array(shape) - 1).astype(int)
    steps = np.indices((2 * reach + 1).tolist()).reshape(3, -1).T - reach
    return steps[((steps.astype(np.float32) * edges) ** 2).sum(axis=1) <= limit * limit]


def median_filter(values: Floats, mask: Bools, radius: float, voxel_size: Floats) -> Floats:
    """The median of ``values`` (x, y, z) over the in-mask voxels within ``radius`` of each.

    A negative radius counts voxels. An even number of neighbours gives the mean of the middle
    two, in single precision: that decides which way a tie between grid points goes.

    >>> line = np.array([1.0, 9, 2, 3]).reshape(4, 1, 1)
    >>> median_filter(line, line > 0, -1, np.ones(3)).ravel().tolist()
    [5.0, 2.0, 3.0, 2.5]
    """
    steps = _ball(abs(radius), voxel_size if radius > 0 else np.ones(3), mask.shape)
    margins = [(reach, reach) for reach in steps.max(axis=0).tolist()]
    padded = np.pad(np.where(mask, values, np.inf), margins, constant_values=np.inf)
    flat = padded.astype(np.float32).ravel()
    offsets = steps @ np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])
    medians = [np.zeros(0, np.float32)]
    for centres in chunks(np.flatnonzero(flat < np.inf), _VALUES_AT_ONCE // len(steps) + 1):
        neighbours = np.sort(flat[centres[:, None] + offsets], axis=1)
        counts, rows = (neighbours < np.inf).sum(axis=1), np.arange(len(centres))
        medians.append((neighbours[rows, (counts - 1) // 2] + neighbours[rows, counts // 2]) / 2)
    filtered = np.zeros(mask.shape, np.float32)
    filtered[mask] = np.concatenate(medians)
    return filtered
