"""The weights of a contrast, however the caller writes them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nipype_reml.engine.arguments.expressions import parse_rows
from nipype_reml.engine.arguments.tables import is_series, labelled
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, excerpt, suggestion

_NO_NAMES = (
    "the contrast names columns, but the design has no column names. Give the design as a DataFrame"
)


def _by_name(names: Sequence[Any], weights: Floats, columns: Sequence[str]) -> Floats:
    """Rows of weights on ``names``, as rows on all the ``columns``."""
    if not columns:
        raise InputError(_NO_NAMES)
    rows = np.zeros((len(weights), len(columns)))
    for name, values in zip(map(str, names), weights.T, strict=True):
        if name not in columns:
            raise InputError(f"the design has no column {name!r}{suggestion(name, columns)}")
        if columns.count(name) > 1:
            raise InputError(f"the design has more than one column named {name!r}")
        rows[:, columns.index(name)] += values
    return rows


def _rows(contrast: Any, columns: Sequence[str], n_columns: int) -> Floats:
    if isinstance(contrast, str):
        if not columns:
            raise InputError(_NO_NAMES)
        with about(f"contrast {excerpt(contrast)}"):
            return _rows(parse_rows(contrast, columns), columns, n_columns)
    if isinstance(contrast, Mapping):
        weights = labelled(list(contrast.values()), "the contrast").values
        return _by_name(list(contrast), np.atleast_2d(weights.T), columns)
    if isinstance(contrast, list | tuple) and any(
        isinstance(row, str | Mapping) or is_series(row) for row in contrast
    ):
        return np.vstack([_rows(row, columns, n_columns) for row in contrast])

    table = labelled(contrast, "the contrast", (0, 1, 2))
    rows = np.atleast_2d(table.values).astype(float)
    names = table.rows if is_series(contrast) else table.columns
    is_default_index = names == list(range(rows.shape[1]))
    if names and (not is_default_index or set(map(str, names)) <= set(columns)):
        return _by_name(names, rows, columns)
    if rows.shape[1] != n_columns:
        raise InputError(
            f"the contrast has shape {rows.shape}, but the design has {n_columns} columns"
        )
    return rows


def weights_of(contrast: Any, columns: Sequence[str], n_columns: int) -> Floats:
    """A contrast as a matrix, rows × ``n_columns``. ``columns`` are the design's names, if any.

    A contrast is an array, an expression, a dictionary or Series by name, a DataFrame with a row
    for each constraint, or a list of those.

    >>> weights_of(["face - house", {"house": 2}], ["constant", "face", "house"], 3).tolist()
    [[0.0, 1.0, -1.0], [0.0, 0.0, 2.0]]
    """
    rows = _rows(contrast, columns, n_columns)
    if not np.isfinite(rows).all():
        raise InputError("a weight of the contrast is not a number")
    return rows
