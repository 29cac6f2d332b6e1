"""Arrays of numbers, with the labels and masks that they came with.

pandas is never imported: its objects are known by their attributes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, listed


class Labelled(NamedTuple):
    """``values`` has one or two dimensions, and NaN where a value was masked or missing.

    ``columns`` and ``rows`` are its labels. They are None if they only count from 0.
    """

    values: Floats
    columns: list[Any] | None = None
    rows: list[Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the columns, as text."""
        return tuple(map(str, self.columns or ()))

    def place(self, row: int, column: int) -> str:
        """A cell, as its owner would look it up."""
        row_name = repr(self.rows[row]) if self.rows else f"{row} (counting from 0)"
        return f"row {row_name} of column {self.columns[column] if self.columns else column!r}"


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def _labels(axis: Any) -> list[Any] | None:
    labels = list(axis)
    return None if labels == list(range(len(labels))) else labels


def _real_array(value: Any, what: str) -> Floats:
    """Single precision stays single."""
    try:
        if hasattr(value, "iloc") and np.asarray(value).dtype == object:
            value = value.to_numpy(object, na_value=np.nan)
        array = np.asanyarray(value)
        if array.dtype == object and not any(isinstance(cell, str) for cell in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be one array of numbers, not a {type(value).__name__} of other things "
            "or of arrays that differ in shape"
        ) from None
    if array.dtype.kind not in "fiub":
        kind = "complex numbers" if array.dtype.kind == "c" else "text or dates"
        raise InputError(f"{what} must hold real numbers, not {kind}")
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64, copy=False)
    return np.asarray(np.ma.filled(array, np.nan))


def _from_columns(columns: list[tuple[Any, Any]], what: str) -> Labelled:
    parts = {f"column {name!r} of {what}": column for name, column in columns}
    if len(parts) < len(columns):
        names = [name for name, _ in columns]
        repeated = dict.fromkeys(name for name in names if names.count(name) > 1)
        raise InputError(f"{what} has more than one column named {listed(list(repeated))}")
    tables = {part: labelled(column, part, (0, 1)) for part, column in parts.items()}
    if len({len(table.values) for table in tables.values() if table.values.ndim}) != 1:
        raise InputError(f"{what} needs columns, all of one length")
    index = require_same_labels({part: table.rows for part, table in tables.items()}, "rows")
    values = np.column_stack(np.broadcast_arrays(*(table.values for table in tables.values())))
    return Labelled(values, _labels(name for name, _ in columns), index)


def labelled(value: Any, what: str, dimensions: tuple[int, ...] = (1, 2)) -> Labelled:
    """Read an array, a DataFrame, a Series, or a dictionary of columns. It may be a view.

    ``what`` names it in errors.

    >>> labelled({"intercept": 1, "age": [20, None]}, "the design")[:2]
    (array([[ 1., 20.],
           [ 1., nan]]), ['intercept', 'age'])
    """
    if getattr(getattr(value, "dtype", None), "names", None):
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, Mapping):
        table = _from_columns(list(value.items()), what)
    elif hasattr(value, "iloc") and hasattr(value, "columns"):
        is_plain = all(getattr(dtype, "kind", "O") in "fiu" for dtype in value.dtypes)
        if is_plain and value.columns.is_unique:
            table = Labelled(_real_array(value, what), _labels(value.columns), _labels(value.index))
        else:
            table = _from_columns(list(value.items()), what)
    elif is_series(value):
        name = None if value.name is None else [value.name]
        table = Labelled(_real_array(value, what), name, _labels(value.index))
    else:
        table = Labelled(_real_array(value, what))
    if table.values.ndim not in dimensions or not table.values.size:
        raise InputError(f"{what} cannot have the shape {table.values.shape}")
    return table


def require_same_labels(labels: Mapping[str, list[Any] | None], axis: str) -> list[Any] | None:
    """Arrays are matched by position, so those that have labels must agree. Returns the labels."""
    given = [(what, own) for what, own in labels.items() if own is not None]
    for what, own in given[1:]:
        first, reference = given[0]
        for ours, theirs in zip(own, reference, strict=False):
            if ours != theirs:
                raise InputError(
                    f"{first} and {what} label their {axis} differently: {theirs!r} stands "
                    f"beside {ours!r}. Put them in one order, or drop the labels"
                )
    return given[0][1] if given else None


def require_finite(table: Labelled, what: str, rows: Any = slice(None)) -> None:
    """Refuse a cell of these ``rows`` that is missing or infinite."""
    values = table.values.reshape(len(table.values), -1)
    faults = np.argwhere(~np.isfinite(values[rows]))
    if len(faults):
        row = int(np.arange(len(values))[rows][faults[0, 0]])
        place = table.place(row, int(faults[0, 1]))
        raise InputError(f"{what}: {place} is missing or not a number")
