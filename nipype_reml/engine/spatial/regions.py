"""One time series for each region of voxels."""

from collections.abc import Sequence

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints, groups


def _first_eigenvariate(
    series: Floats, runs: Sequence[range], steady: Sequence[Sequence[int]]
) -> Floats:
    """The first principal component of ``series`` (volumes × voxels).

    Its scale, sign and baseline are such that it equals the mean if all voxels are identical.
    """
    centred = series.copy()
    baseline = np.zeros(len(series))
    for run, steady_volumes in zip(runs, steady, strict=True):
        voxel_means = series[list(steady_volumes)].mean(axis=0)
        centred[run] -= voxel_means
        baseline[run] = voxel_means.mean()
    steady_series = centred[np.concatenate(steady)]
    _, eigenvectors = np.linalg.eigh(steady_series @ steady_series.T)
    loadings = eigenvectors[:, -1] @ steady_series
    loadings /= np.copysign(np.linalg.norm(loadings), loadings.sum())
    return baseline + centred @ loadings / np.sqrt(len(loadings))


def region_series(
    series: Floats,
    regions: Ints,
    method: str,
    runs: Sequence[range],
    steady: Sequence[Sequence[int]],
) -> Floats:
    """Summarise the voxels of each region.

    Parameters
    ----------
    series : ndarray, shape (volumes, voxels)
    regions : ndarray of int, shape (voxels,)
        The region of each voxel, numbered from 0.
    method : {"mean", "pca"}
        The mean, or the first principal component.
    runs : sequence of range
        The volumes of each run.
    steady : sequence of sequence of int
        The steady-state volumes of each run. The loadings of the principal component come from
        these, less each run's mean.

    Returns
    -------
    ndarray, shape (volumes, regions)
    """
    summaries = []
    for voxels in groups(regions):
        in_region = series[:, voxels].astype(float)
        if method == "mean":
            summaries.append(in_region.mean(axis=1))
        else:
            summaries.append(_first_eigenvariate(in_region, runs, steady))
    return np.column_stack(summaries)
