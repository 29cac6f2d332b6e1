"""Percent signal change, as nilearn defines it: 100·(y/m − 1), with the mean m at least 1."""

from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import log

_VOXELS_AT_ONCE = 256


def scaled_series(values: Floats, means: Floats, axis: Any, kept: Ints, n_volumes: int) -> Floats:
    """Scale ``values`` (kept volumes × voxels) to percent signal change, as voxels × all volumes.

    That is the layout that the engine reads fastest, and censored volumes are zero in it. ``means``
    has each voxel's mean over time. m is the mean along ``axis``: 0, 1 or (0, 1). None scales
    nothing.
    """
    level: Any = means
    if axis == 1:
        level = values.mean(axis=1, dtype=float, keepdims=True, where=np.isfinite(means))
    elif axis == (0, 1):
        level = means[np.isfinite(means)].mean()
    if axis is not None and np.mean(np.abs(level) < 1) > 0.5:
        log.warning(
            "the means of the data are near zero, "
            "so scaling by them does not give percent signal change. Use signal_scaling=False"
        )
    factors = np.broadcast_to(100 / np.maximum(level, 1), values.shape)

    series = np.zeros((len(means), n_volumes), values.dtype)
    volumes = kept if len(kept) < n_volumes else slice(None)
    for start in range(0, len(series), _VOXELS_AT_ONCE):
        voxels = slice(start, start + _VOXELS_AT_ONCE)
        block: Floats = values[:, voxels]
        if axis is not None:
            block = block * factors[:, voxels] - 100
        series[voxels, volumes] = block.T
    return series
