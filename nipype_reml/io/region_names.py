"""The names of an atlas's regions: from a table, or else from the image's own header."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from nipype_reml.errors import InputError, about, listed, log
from nipype_reml.io.labels import is_background
from nipype_reml.io.text.cells import is_missing
from nipype_reml.io.text.tables import Table, read_table

_IMAGE_ENDING = r"(\.(label|dlabel|dscalar|func|shape))?\.\w+(\.gz|\.bz2)?(\[.*\])?$"
_SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}


class _Row(NamedTuple):
    label: int
    name: str
    side: str  # "L", "R" or empty


def table_beside(image: Path) -> Path:
    """The path of the TSV file that names an atlas's regions.

    >>> table_beside(Path("v1.2_dseg.label.gii")).name
    'v1.2_dseg.tsv'
    """
    return image.with_name(re.sub(_IMAGE_ENDING, "", image.name) + ".tsv")


def _first_column(table: Table, *names: str) -> int | None:
    """The index of the first of these columns that the table has."""
    for name in names:
        column = table.find(name)
        if column is not None:
            return column
    return None


def _rows_of(table: Table) -> list[_Row]:
    index_column = table.find("index")
    name_column = _first_column(table, "name", "label")
    side_column = _first_column(table, "hemi", "hemisphere")
    if index_column is None or name_column is None:
        raise InputError(f"it needs the columns index and name, but has {listed(table.names)}")
    labels = table.numbers([index_column])[:, 0]
    if (labels % 1).any():
        raise InputError("each index must be a whole number")
    rows = []
    for label, cells in zip(labels.tolist(), table.rows, strict=True):
        name = " ".join(cells[name_column].split())
        if is_missing(name, word=True):
            name = ""
        side = ""
        if side_column is not None:
            side = _SIDES.get(cells[side_column].strip().lower(), "")
        rows.append(_Row(int(label), name, side))
    return rows


def _names_in_table(path: Path, side: str) -> dict[int, str]:
    """The names by label, for an image of the hemisphere ``side``, or of both if that is empty."""
    table = read_table(path, has_header=True)
    with about(path):
        rows = _rows_of(table)
        if side:
            rows = [row for row in rows if row.side in (side, "")]
        names: dict[int, str] = {}
        for row in rows:
            if names.setdefault(row.label, row.name) != row.name:
                raise InputError(
                    "each index must appear only once, "
                    f"but {row.label} is both {names[row.label]!r} and {row.name!r}"
                )
    if side:
        return names
    # Tell apart the regions that have the same name in both hemispheres.
    n_labels = Counter(names.values())
    for row in rows:
        if row.name and row.side and n_labels[row.name] > 1:
            names[row.label] = f"{row.name} ({row.side})"
    return names


def _unnamed(labels: Collection[int], names: Mapping[int, str]) -> list[int]:
    return [label for label in labels if not names.get(label)]


def region_names(
    image: Path,
    labels: Collection[int],
    table: Path | None,
    header_names: Mapping[int, str],
    side: str,
) -> dict[int, str]:
    """A name for each of the ``labels``, which are all the nonzero values of the ``image``.

    The names come from the columns ``index`` and ``name`` of ``table``, or else from the image's
    ``header_names``. ``side`` is the image's hemisphere, or empty if it is not of just one.
    """
    if not (table or header_names):
        raise InputError(
            f"{image}: no table names its regions. Put a table with the columns index and name "
            f"beside it, named {table_beside(image).name}"
        )
    names = _names_in_table(table, side) if table else header_names
    if table and _unnamed(labels, names) and not _unnamed(labels, header_names):
        log.warning("%s lacks some labels of %s, so the image's own names are used", table, image)
        names, table = header_names, None
    offset_hint = ""
    if table and names.get(0) and not is_background(names[0]):
        offset_hint = (
            f"It names the index 0 {names[0]!r}, but in the image 0 is the background. "
            "If the table counts from 0 and the image from 1, add 1 to each index"
        )
    if unnamed := _unnamed(labels, names):
        fault = f"{table or image}: it has no name for the labels {listed(unnamed)}"
        raise InputError(f"{fault}. {offset_hint}" if offset_hint else fault)
    if offset_hint:
        log.warning("%s may misname the regions. %s", table, offset_hint)
    return {label: names[label] for label in labels}
