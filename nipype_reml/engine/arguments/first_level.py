"""Check what a caller passes to `nipype_reml.fit`, and copy it into the engine's own types."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from nipype_reml.engine.arguments.tables import (
    Labelled,
    is_series,
    labelled,
    require_finite,
    require_same_labels,
)
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.series import Series
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.noise.arma.correlation import Arma11
from nipype_reml.engine.noise.pooled.components import Component, RandomEffect
from nipype_reml.engine.noise.pooled.covariance import lagged_matrix
from nipype_reml.errors import InputError, counted, listed, log

_VOXELS_AT_ONCE = 1024


def _refuse_runs(value: Any, what: str) -> None:
    if isinstance(value, list | tuple) and any(getattr(run, "ndim", 0) > 1 for run in value):
        raise InputError(
            f"{what} must be one array. Concatenate the runs, "
            "and give the first volume of each as run_starts"
        )


def data_table(data: Any) -> Labelled:
    """The caller's data as a table of volumes × voxels."""
    if isinstance(data, str | os.PathLike) or hasattr(data, "affine") or hasattr(data, "mesh"):
        raise InputError(
            "fit takes the data as an array. For images and files, use FirstLevelModel"
        )
    _refuse_runs(data, "the data")
    table = labelled(data, "the data (time × voxels)")
    return table._replace(values=table.values.reshape(len(table.values), -1))


def series_of(data: Labelled) -> Series:
    """The data as a `Series`, voxels × volumes. Single precision stays single.

    It is a copy, so that the caller may go on to use the array.
    """
    return Series(np.array(data.values.T, order="K"))


def _volume_numbers(values: Any, argument: str) -> Ints:
    numbers = labelled(values, argument, (1,)).values
    if not np.isfinite(numbers).all() or (numbers % 1).any():
        raise InputError(f"{argument} must be a list of volume numbers")
    return numbers.astype(np.int64)


def kept_volumes(keep: Any, n_volumes: int, argument: str = "keep") -> Ints:
    """The numbers of the uncensored volumes, from a mask or a list of numbers. None keeps all."""
    if keep is None:
        return np.arange(n_volumes)
    kept = _volume_numbers(keep, argument)
    if all(isinstance(value, bool | np.bool_) for value in np.asarray(keep, object)):
        if len(kept) != n_volumes:
            raise InputError(
                f"{argument} has shape {kept.shape}, but there are {n_volumes} volumes"
            )
        return np.flatnonzero(kept)
    if len(kept) == n_volumes > 2 and np.isin(kept, (0, 1)).all():
        raise InputError(
            f"{argument} takes volume numbers, but it holds only 0 and 1. "
            "For a mask, give True and False"
        )
    return kept


def missing_volumes(data: Labelled, keep: Any) -> Ints:
    """The volumes that are NaN or masked in every voxel, with a warning if ``keep`` kept any.

    If every volume is missing, none is returned.
    """
    candidates = np.flatnonzero(np.isnan(data.values[:, 0]))
    missing = candidates[[np.isnan(data.values[volume]).all() for volume in candidates]]
    if len(missing) == len(data.values):
        return missing[:0]
    if newly_censored := np.intersect1d(missing, kept_volumes(keep, len(data.values))).tolist():
        log.warning(
            "censored the volumes whose data are missing (counting from 0): %s",
            listed(newly_censored),
        )
    return missing


def design_of(design: Any, data: Labelled, run_starts: Any, keep: Any, censored: Ints) -> Design:
    """The `Design`, from a matrix with a row for each volume or for each kept volume.

    The volumes in ``censored`` are left out too, whatever ``keep`` says.
    """
    _refuse_runs(design, "the design")
    table = labelled(design, "the design")
    n_rows = len(table.values)
    n_volumes, n_voxels = data.values.shape
    kept = kept_volumes(keep, n_volumes)
    kept = kept[~np.isin(kept, censored)]
    timeline = Timeline(n_volumes, kept, _volume_numbers(run_starts, "run_starts"))
    if n_rows not in (n_volumes, len(kept)):
        raise InputError(
            f"the design has {n_rows} rows, but the data have {n_volumes} volumes, "
            f"{len(kept)} of them kept"
            + (". Give the data as time × voxels" if n_rows == n_voxels else "")
        )
    labels = {"the data": data.rows, "the design": table.rows}
    if n_rows < n_volumes and data.rows:
        labels["the data"] = [data.rows[volume] for volume in kept]
    elif is_series(keep) and len(keep) == n_volumes:
        labels["keep"] = list(keep.index)
    require_same_labels(labels, "rows")
    rows = kept if n_rows == n_volumes else np.arange(n_rows)
    require_finite(table, "the design", rows)
    return Design(table.values[rows].reshape(len(kept), -1).astype(float), timeline, table.names)


def usable_voxels(series: Series, kept: Ints) -> Bools:
    """Whether each voxel's series is finite, and not all zero, at the ``kept`` volumes."""
    is_finite, is_nonzero = np.zeros((2, len(series)), bool)
    volumes = kept if len(kept) < series.values.shape[1] else slice(None)
    for start in range(0, len(series), _VOXELS_AT_ONCE):
        voxels = slice(start, start + _VOXELS_AT_ONCE)
        values = series.values[voxels, volumes]
        is_finite[voxels] = np.isfinite(values).all(axis=1)
        is_nonzero[voxels] = values.any(axis=1)
    if not is_finite.all():
        n_gapped = int(np.count_nonzero(~is_finite))
        log.warning("left out %s with NaN, infinity or masked values", counted(n_gapped, "voxel"))
    return is_finite & is_nonzero


def _by_voxel(value: Any, what: str, data: Labelled) -> Floats:
    table = labelled(value, what, (0, 1))
    if data.values.shape[1] > 1:
        require_same_labels({"the data": data.columns, what: table.rows}, "voxels")
    return table.values.astype(float)


def ab_of(ab: Any, data: Labelled) -> Floats:
    """The ARMA parameters as voxels × 2, from a and b that are numbers or arrays by voxel."""
    n_voxels = data.values.shape[1]
    if not isinstance(ab, list | tuple | np.ndarray) or not getattr(ab, "ndim", 1) or len(ab) != 2:
        raise InputError("ab must be a pair (a, b): two numbers, or two arrays by voxel")
    a, b = (_by_voxel(values, name, data) for name, values in zip("ab", ab, strict=True))
    if any(values.shape not in ((), (n_voxels,)) for values in (a, b)):
        raise InputError(
            f"a and b have shapes {a.shape} and {b.shape}, but each must be one number, "
            f"or have a value for each of the {n_voxels} voxels"
        )
    parameters = np.column_stack([np.broadcast_to(a, n_voxels), np.broadcast_to(b, n_voxels)])
    Arma11().check(parameters)
    return parameters


def parcels_of(parcels: Any, data: Labelled) -> Ints:
    n_voxels = data.values.shape[1]
    labels = _by_voxel(parcels, "parcels", data)
    if labels.shape != (n_voxels,) or not np.isfinite(labels).all() or (labels % 1).any():
        raise InputError(f"parcels must be {n_voxels} whole numbers, one for each voxel")
    return labels.astype(np.int64)


def _component_of(component: Any, timeline: Timeline) -> Component:
    """A variance component at the kept volumes."""
    is_random = isinstance(component, RandomEffect)
    given = component.columns if is_random else component
    values = labelled(given, "a component", (0, 1, 2, 3)).values.astype(float)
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
        f"a variance component has shape {values.shape}; it must be finite, "
        f"have {timeline.n_volumes} or {timeline.n_rows} rows, "
        "and be symmetric unless it is a RandomEffect"
    )


def components_of(components: Any, timeline: Timeline) -> list[Component]:
    """The variance components at the kept volumes, from a list or a stack of matrices.

    A lone matrix is refused, because it could pass for a list of rows.
    """
    if not isinstance(components, Sequence) and getattr(components, "ndim", 0) != 3:
        raise InputError("components must be a list, even if there is only one")
    return [_component_of(component, timeline) for component in components]
