"""Arrays of numbers, with the labels and masks that they came with.

pandas and Polars are never imported: their objects are known by their attributes.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError


class Labelled(NamedTuple):
    """An array of numbers, with the labels of its ``columns`` and ``rows`` if it had any.

    ``values`` usually has one or two dimensions. It is NaN where a value was masked or missing.
    """

    values: Floats
    columns: list[Any] | None = None
    rows: list[Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of the columns, as text; none if they only count from 0."""
        return () if _is_default_index(self.columns) else tuple(map(str, self.columns or ()))

    def place(self, row: int, column: int) -> str:
        """Words that locate a cell for an error message, by its labels if it has them."""
        row_name = repr(self.rows[row]) if self.rows else f"{row} (counting from 0)"
        return f"row {row_name} of column {self.columns[column] if self.columns else column!r}"


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def _is_default_index(labels: list[Any] | None) -> bool:
    """Whether the labels are absent, or are only 0, 1, 2, … as in pandas' default index."""
    return labels is None or labels == list(range(len(labels)))


def _real_array(value: Any, what: str) -> Floats:
    """``value`` as floats, with NaN where it is masked. Single precision stays single."""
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
    names = [name for name, _ in columns]
    titles = [f"column {name!r} of {what}" for name in names]
    tables = [
        labelled(column, title, (0, 1)) for title, (_, column) in zip(titles, columns, strict=True)
    ]
    if len({len(table.values) for table in tables if table.values.ndim}) != 1:
        raise InputError(f"{what} must have columns, all of the same length")
    indexes = {title: table.rows for title, table in zip(titles, tables, strict=True)}
    require_same_labels(indexes, "rows")
    values = np.column_stack(np.broadcast_arrays(*(table.values for table in tables)))
    return Labelled(values, names, next(filter(None, indexes.values()), None))


def labelled(value: Any, what: str, dimensions: tuple[int, ...] = (1, 2)) -> Labelled:
    """Read an array, a DataFrame, a Series, or a dictionary of columns. It may be a view.

    ``what`` names it in errors.

    >>> labelled({"intercept": 1, "age": [20, None]}, "the design")[:2]
    (array([[ 1., 20.],
           [ 1., nan]]), ['intercept', 'age'])
    """
    if getattr(getattr(value, "dtype", None), "names", None):
        value = {name: value[name] for name in value.dtype.names}
    if hasattr(value, "get_columns"):  # Polars
        value = {column.name: column.to_numpy() for column in value.get_columns()}
    if isinstance(value, list | tuple) and any(map(np.ma.is_masked, value)):
        value = [np.ma.filled(np.ma.array(row, float), np.nan) for row in value]
    if isinstance(value, Mapping):
        table = _from_columns(list(value.items()), what)
    elif hasattr(value, "iloc") and hasattr(value, "columns"):
        is_plain = all(getattr(dtype, "kind", "O") in "fiu" for dtype in value.dtypes)
        if is_plain:
            table = Labelled(_real_array(value, what), list(value.columns), list(value.index))
        else:
            table = _from_columns(list(value.items()), what)
    elif is_series(value):
        name = None if value.name is None else [value.name]
        table = Labelled(_real_array(value, what), name, list(value.index))
    else:
        table = Labelled(_real_array(value, what))
    if table.values.ndim not in dimensions or not table.values.size:
        raise InputError(f"{what} cannot have the shape {table.values.shape}")
    return table


def require_same_labels(
    labels: Mapping[str, list[Any] | None], axis: str, must_match: bool = False
) -> None:
    """Refuse arrays that have the same labels in different orders: they are matched by position.

    ``labels`` maps each array's name to its labels along ``axis``. Different sets of labels may
    well be two ways to count, such as seconds and volumes. They are refused only with
    ``must_match``, and if neither is just 0, 1, 2, ….
    """
    given = [(what, axis_labels) for what, axis_labels in labels.items() if axis_labels is not None]
    for (first, first_labels), (second, second_labels) in combinations(given, 2):
        are_names = must_match and not (
            _is_default_index(first_labels) or _is_default_index(second_labels)
        )
        if are_names or set(first_labels) == set(second_labels):
            for first_label, second_label in zip(first_labels, second_labels, strict=False):
                if first_label != second_label:
                    raise InputError(
                        f"{first} and {second} label their {axis} differently: "
                        f"{first_label!r} is in the same position as {second_label!r}. "
                        "Put them in the same order, or drop the labels"
                    )


def require_finite(table: Labelled, what: str, rows: Any = slice(None)) -> None:
    """Refuse a cell of these ``rows`` that is missing or infinite."""
    values = table.values.reshape(len(table.values), -1)
    faults = np.argwhere(~np.isfinite(values[rows]))
    if len(faults):
        row = int(np.arange(len(values))[rows][faults[0, 0]])
        place = table.place(row, int(faults[0, 1]))
        raise InputError(f"{what}: {place} is missing or not a number")
