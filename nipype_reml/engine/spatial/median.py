"""The median filter that smooths maps of noise parameters."""

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints, chunks

_VALUES_AT_ONCE = 1 << 20


def _ball(radius: float, voxel_size: Floats, shape: tuple[int, ...]) -> Ints:
    """The steps (neighbours × 3) from a voxel to those within ``radius``, itself included.

    The radius is raised to 1.01 of the smallest edge of a voxel, if it is less.
    """
    edges = np.asarray(voxel_size, np.float32)
    limit = max(np.float32(min(radius, 1e15)), np.float32(1.01) * edges.min())
    reach = np.minimum(limit / edges + 1, np.array(shape) - 1).astype(int)
    box_shape = (2 * reach + 1).tolist()
    steps = np.indices(box_shape).reshape(3, -1).T - reach
    squared_distances = ((steps.astype(np.float32) * edges) ** 2).sum(axis=1)
    return steps[squared_distances <= limit * limit]


def _finite_medians(rows: Floats) -> Floats:
    """The median of each row, without its values of +∞."""
    ordered = np.sort(rows, axis=1)
    counts = (ordered < np.inf).sum(axis=1)
    each_row = np.arange(len(rows))
    lower_middle = ordered[each_row, (counts - 1) // 2]
    upper_middle = ordered[each_row, counts // 2]
    return (lower_middle + upper_middle) / 2


def median_filter(values: Floats, mask: Bools, radius: float, voxel_size: Floats) -> Floats:
    """Replace each value by the median over its neighbours in the mask.

    An even number of neighbours gives the mean of the middle two, in single precision: that
    decides which way a tie between grid points goes.

    Parameters
    ----------
    values : ndarray, shape (x, y, z)
    mask : ndarray of bool, shape (x, y, z)
    radius : float
        Of the neighbourhood, in the units of ``voxel_size``. A negative radius counts voxels.
    voxel_size : ndarray, shape (3,)

    Returns
    -------
    ndarray of float32, shape (x, y, z)
        Zero outside the mask.

    Examples
    --------
    >>> line = np.array([1.0, 9, 2, 3]).reshape(4, 1, 1)
    >>> median_filter(line, line > 0, -1, np.ones(3)).ravel().tolist()
    [5.0, 2.0, 3.0, 2.5]
    """
    steps = _ball(abs(radius), voxel_size if radius > 0 else np.ones(3), mask.shape)
    # +∞ marks what lies outside the mask or the image, and sorts after all the rest.
    margins = [(reach, reach) for reach in steps.max(axis=0).tolist()]
    padded = np.pad(np.where(mask, values, np.inf), margins, constant_values=np.inf)
    flat = padded.astype(np.float32).ravel()
    flat_steps = steps @ np.array([padded.shape[1] * padded.shape[2], padded.shape[2], 1])

    medians: list[Floats] = [np.zeros(0, np.float32)]  # in case the mask is empty
    for centres in chunks(np.flatnonzero(flat < np.inf), _VALUES_AT_ONCE // len(steps) + 1):
        medians.append(_finite_medians(flat[centres[:, None] + flat_steps]))
    filtered = np.zeros(mask.shape, np.float32)
    filtered[mask] = np.concatenate(medians)
    return filtered
