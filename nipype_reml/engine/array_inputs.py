"""Check what a caller passes to `nipype_reml.fit`, and turn it into the engine's own types."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.pooled.components import Component, RandomEffect
from nipype_reml.engine.noise.pooled.covariance import lagged_matrix
from nipype_reml.errors import InputError, counted, log

_VOXELS_AT_ONCE = 1024


def series_of(data: ArrayLike) -> Series:
    """From volumes × voxels. Single precision stays single."""
    values = np.asarray(data)
    if values.ndim not in (1, 2) or values.dtype.kind not in "fiub" or not values.size:
        raise InputError(f"expected real data as time × voxels, got {values.dtype} {values.shape}")
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    return Series(np.require(values.reshape(len(values), -1).T, dtype, ["ALIGNED"]))


def _volume_numbers(values: ArrayLike, argument: str) -> Ints:
    numbers = np.asarray(values)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(f"{argument} must be a list of volume numbers, not {numbers.dtype} values")
    return numbers.astype(np.int64)


def _kept_volumes(keep: ArrayLike | None, n_volumes: int) -> Ints:
    kept = np.arange(n_volumes) if keep is None else np.asarray(keep)
    if kept.dtype == bool:
        if kept.shape != (n_volumes,):
            raise InputError(f"keep has shape {kept.shape}, but there are {n_volumes} volumes")
        kept = np.flatnonzero(kept)
    return _volume_numbers(kept, "keep")


def design_of(
    design: ArrayLike, n_volumes: int, run_starts: Sequence[int], keep: ArrayLike | None
) -> Design:
    """From a matrix with a row for each volume, or for each kept one."""
    matrix = np.asarray(design, float)
    if matrix.ndim not in (1, 2):
        raise InputError(f"expected a design as time × columns, got shape {matrix.shape}")
    kept = _kept_volumes(keep, n_volumes)
    timeline = Timeline(n_volumes, kept, _volume_numbers(run_starts, "run_starts"))
    if len(matrix) not in (n_volumes, len(kept)):
        raise InputError(
            f"the design has {len(matrix)} rows, but the data have {n_volumes} volumes, "
            f"{len(kept)} of them kept"
        )
    if len(matrix) == n_volumes:
        matrix = matrix[kept]
    return Design(matrix.reshape(len(kept), -1), timeline)


def usable_voxels(series: Series, kept: Ints) -> Bools:
    """Those that are finite, and not all zero, at the kept volumes."""
    is_finite, is_nonzero = np.zeros((2, len(series)), bool)
    for start in range(0, len(series), _VOXELS_AT_ONCE):
        voxels = slice(start, start + _VOXELS_AT_ONCE)
        values = series.values[voxels, kept]
        is_finite[voxels] = np.isfinite(values).all(axis=1)
        is_nonzero[voxels] = values.any(axis=1)
    if not is_finite.all():
        log.warning("left out %s with NaN or infinity", counted(int((~is_finite).sum()), "voxel"))
    return is_finite & is_nonzero


def ab_of(ab: tuple[ArrayLike, ArrayLike], n_voxels: int) -> Floats:
    """Voxels × 2, from a and b that are each a number or one for each voxel."""
    a, b = (np.asarray(values, float) for values in ab)
    if any(values.shape not in ((), (n_voxels,)) for values in (a, b)):
        raise InputError(f"a and b have shapes {a.shape} and {b.shape}, for {n_voxels} voxels")
    parameters = np.column_stack([np.broadcast_to(a, n_voxels), np.broadcast_to(b, n_voxels)])
    Arma11().check(parameters)
    return parameters


def parcels_of(parcels: ArrayLike, n_voxels: int) -> Ints:
    labels = np.asarray(parcels)
    if labels.shape != (n_voxels,) or (labels != np.rint(labels)).any():
        raise InputError(f"parcels must be {n_voxels} whole numbers, one for each voxel")
    return labels.astype(np.int64)


def component_of(component: ArrayLike | RandomEffect, timeline: Timeline) -> Component:
    """A variance component at the kept volumes."""
    is_random = isinstance(component, RandomEffect)
    values = np.asarray(
        component.columns if isinstance(component, RandomEffect) else component, float
    )
    is_finite = np.isfinite(values).all()
    if is_finite and values.ndim == 1 and not is_random:
        return lagged_matrix(values, timeline)
    if is_finite and values.ndim == 2 and len(values) in (timeline.n_volumes, timeline.n_rows):
        rows = timeline.kept if len(values) == timeline.n_volumes else np.arange(len(values))
        if is_random:
            return RandomEffect(values[rows])
        if values.shape[0] == values.shape[1] and np.allclose(values, values.T):
            return values[np.ix_(rows, rows)]
    raise InputError(
        f"a component has shape {values.shape}; it must be finite, have {timeline.n_volumes} or "
        f"{timeline.n_rows} rows, and be symmetric unless it is a RandomEffect"
    )
