"""One time series for each region of voxels."""

from collections.abc import Sequence

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, groups


def _first_component(
    series: Floats, runs: Sequence[range], steady: Sequence[Sequence[int]]
) -> Floats:
    """The first eigenvariate, scaled and signed as the mean of identical voxels would be."""
    centred = series.copy()
    level = np.zeros(len(series))
    for run, volumes in zip(runs, steady, strict=True):
        means = series[list(volumes)].mean(axis=0)
        centred[run] -= means
        level[run] = means.mean()
    used = centred[np.concatenate(steady)]
    leading = np.linalg.eigh(used @ used.T)[1][:, -1]
    pattern = leading @ used
    pattern /= np.copysign(np.linalg.norm(pattern), pattern.sum())
    return level + centred @ pattern / np.sqrt(len(pattern))


def region_series(
    series: Floats,
    regions: Ints,
    method: str,
    runs: Sequence[range],
    steady: Sequence[Sequence[int]],
) -> Floats:
    """From volumes × voxels to volumes × regions, by the ``method`` "mean" or "pca".

    ``regions`` numbers each voxel's from 0. The principal component is that of the ``steady``
    volumes of each of the ``runs``, less that run's means.
    """
    columns = []
    for voxels in groups(regions):
        own = series[:, voxels].astype(float)
        columns.append(
            own.mean(axis=1) if method == "mean" else _first_component(own, runs, steady)
        )
    return np.column_stack(columns)
