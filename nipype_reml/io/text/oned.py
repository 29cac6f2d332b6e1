"""AFNI's 1D text: a plain table of numbers."""

from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.sources import Source
from nipype_reml.io.text.lists import number_list, select
from nipype_reml.io.text.tables import read_table


def _inline_values(text: str) -> Floats:
    """``1D: 1 2 | 3 4`` has two columns; values run down each."""
    parts = text[3:].replace("\\", "|").split("|")
    limits.require_within(len(parts), limits.COLUMNS, "columns")
    columns = [
        number_list(part, min(limits.VOLUMES, limits.TABLE_CELLS // len(parts))) for part in parts
    ]
    if not len(columns[0]) or len({len(column) for column in columns}) > 1:
        raise InputError("its columns must hold numbers, and be of one length")
    return np.column_stack(columns)


def read_1d(source: Source, *, finite: bool = True) -> Floats:
    """Rows × columns. Selectors apply first, then the transpose."""
    table = None if source.inline else read_table(source.name)
    with about(source):
        if source.values is not None:
            raise InputError("a <range> selector applies to images only")
        if table is None:
            values = _inline_values(source.name)
        height, width = (len(table.rows), table.width) if table else values.shape
        names = table.names if table else ()
        columns = None if source.columns is None else select(source.columns, width, names)
        rows = None if source.rows is None else select(source.rows, height)
        if table:
            values = table.numbers(columns, rows, finite=finite)
        else:
            values = values[rows or slice(None)][:, columns or slice(None)]
    return values.T if source.transposed else values


def write_rows(file: BinaryIO, blocks: Iterable[Floats], digits: int = 9) -> None:
    """Nine digits give back every float32, and 17 every float64."""
    for block in blocks:
        np.savetxt(file, block, fmt=f"%.{digits}g")


def write_maps_as_rows(file: BinaryIO, maps: Maps) -> None:
    """One row for each voxel, and no header: any tool can read it."""
    write_rows(file, maps.by_voxel())
