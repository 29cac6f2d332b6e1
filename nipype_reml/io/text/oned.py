"""AFNI's 1D text: a plain table of numbers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.dataset import Dataset, memory_reader
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.space import Space
from nipype_reml.io.sources import Source
from nipype_reml.io.text.lists import number_list, select
from nipype_reml.io.text.tables import read_table


def _inline_values(text: str) -> Floats:
    """Parse inline values: ``1D: 1 2 | 3 4`` has the columns (1, 2) and (3, 4)."""
    parts = text.removeprefix("1D:").replace("\\", "|").split("|")
    limits.require_within(len(parts), limits.COLUMNS, "columns")
    max_rows = min(limits.VOLUMES, limits.TABLE_CELLS // len(parts))
    columns = [number_list(part, max_rows) for part in parts]
    if not len(columns[0]) or len({len(column) for column in columns}) > 1:
        raise InputError("its columns must hold numbers, and all be of the same length")
    return np.column_stack(columns)


def _selected(selector: str | None, count: int, names: Sequence[str] = ()) -> list[int] | None:
    return None if selector is None else select(selector, count, names)


def read_1d(source: Source, *, finite: bool = True) -> Floats:
    """Read a file or inline values as rows × columns. Selectors apply before the transpose.

    Missing and infinite values are refused, unless ``finite`` is false.
    """
    table = None if source.inline else read_table(source.name)
    with about(source):
        if source.values is not None:
            raise InputError("a <range> selector applies to images only")
        if table is None:
            values = _inline_values(source.name)
            if source.columns is not None:
                values = values[:, select(source.columns, values.shape[1])]
            if source.rows is not None:
                values = values[select(source.rows, len(values))]
        else:
            columns = _selected(source.columns, table.width, table.names)
            rows = _selected(source.rows, len(table.rows))
            values = table.numbers(columns, rows, finite=finite)
    return values.T if source.transposed else values


def open_1d(source: Source) -> Dataset:
    """Read a table as a dataset, in which each row is one voxel's time series."""
    values = read_1d(source, finite=False)
    n_rows, n_volumes = values.shape
    with about(source):
        limits.require_within(n_volumes, limits.VOLUMES, "volumes")
    space = Space("table", (n_rows, 1, 1))
    readers = [memory_reader(column) for column in values.T]
    return Dataset(str(source), space, readers, single=False, held_bytes=values.nbytes)


def matrix_lines(matrix: Floats, as_text: Callable[[float], str], separator: str) -> Iterator[str]:
    """Each row as a line. Only values other than zero are formatted: with many runs they are few.

    >>> list(matrix_lines(np.array([[0, 1.5, 0, -0.0]]), repr, " "))
    ['0.0 1.5 0.0 -0.0\\n']
    """
    zero = as_text(0.0) + separator
    for row in matrix:
        nonzero = np.flatnonzero((row != 0) | np.signbit(row))  # -0.0 keeps its sign
        zeros_before = np.diff(nonzero, prepend=-1) - 1
        pairs = zip(zeros_before.tolist(), row[nonzero].tolist(), strict=True)
        cells = [zero * n_zeros + as_text(value) + separator for n_zeros, value in pairs]
        n_trailing_zeros = len(row) - len(nonzero) - int(zeros_before.sum())
        cells.append(zero * n_trailing_zeros)
        yield "".join(cells).removesuffix(separator) + "\n"


def write_rows(file: BinaryIO, blocks: Iterable[Floats], digits: int = 9) -> None:
    """Write blocks of rows. Nine digits give back every float32, and 17 every float64."""
    for block in blocks:
        np.savetxt(file, block, fmt=f"%.{digits}g")


def write_maps_as_rows(file: BinaryIO, maps: Maps) -> None:
    """Write one row for each voxel, with no header, so that any tool can read it."""
    write_rows(file, maps.by_voxel())
