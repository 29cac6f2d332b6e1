"""An atlas on the grid of the data, with the names of its regions."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, about, listed
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import NEAREST, read_on_grid, require_overlap
from nipype_reml.io.text.tables import read_table

_IMAGE_ENDING = r"(\.(label|dlabel|dscalar|func|shape))?\.\w+(\.gz|\.bz2)?$"


class Atlas(NamedTuple):
    """``labels`` has each voxel's region number, or 0. ``names`` is by number, ascending."""

    labels: Ints
    names: dict[int, str]

    def name_at(self, voxel: int) -> str:
        return self.names.get(int(self.labels[voxel]), "")

    def composition(self, voxels: Ints) -> list[tuple[str, float]]:
        """The regions that ``voxels`` lie in, each with its share of them, largest first."""
        labels, counts = np.unique(self.labels[voxels], return_counts=True)
        order = np.argsort(-counts, kind="stable")
        return [(self.names[labels[k]], counts[k] / len(voxels)) for k in order if labels[k]]

    def totals(self, voxels: Ints, values: Floats) -> Floats:
        """The sum of ``values`` at ``voxels`` in each region, in the order of ``names``."""
        labels = self.labels[voxels]
        places = np.searchsorted(list(self.names), labels[labels != 0])
        return np.bincount(places, values[labels != 0], len(self.names)).astype(float)

    def means(self, voxels: Ints, values: Floats) -> tuple[Floats, Floats]:
        """Each region's mean of ``values`` (NaN if it has none of ``voxels``), and its count."""
        counts = self.totals(voxels, np.ones(len(voxels)))
        return self.totals(voxels, values) / np.where(counts > 0, counts, np.nan), counts


def _names_in_table(path: Path) -> dict[int, str]:
    table = read_table(path, has_header=True)
    with about(path):
        index = table.find("index")
        name = next((c for c in map(table.find, ("name", "label")) if c is not None), None)
        if index is None or name is None:
            raise InputError(f"it needs the columns index and name, and has {listed(table.names)}")
        indices = table.numbers([index])[:, 0]
        if (indices % 1).any() or len(set(indices.tolist())) < len(indices):
            raise InputError("each index must be a whole number, and stand once")
    names = (" ".join(text.split()) for text in table.texts(name))
    return dict(zip(map(int, indices), names, strict=True))


def _names_in_header(path: Path) -> Mapping[int, str]:
    """The region names in the label table of a GIFTI or CIFTI file; empty for other formats."""
    from nibabel import cifti2

    from nipype_reml.io.images.gifti import load_gifti

    if path.name.endswith(".gii"):
        return dict(load_gifti(path).labeltable.get_labels_as_dict())
    if path.name.endswith(".dlabel.nii"):
        axis = cifti2.load(path).header.get_axis(0)
        return {key: name for key, (name, _) in getattr(axis, "label", [{}])[0].items()}
    return {}


def read_atlas(path: Path, table: Path | None, space: Space) -> Atlas:
    """Read a label image onto ``space``, with the names of its regions.

    The names come from the columns ``index`` and ``name`` of ``table``, or else from the header.
    """
    values = read_on_grid(path, space, "the data", "atlas", NEAREST)
    require_overlap(path, values, space)
    if (values != np.rint(values)).any():
        raise InputError(f"{path}: an atlas holds whole numbers, and this has fractions")
    labels = values.astype(int)
    names = _names_in_table(table) if table else _names_in_header(path)
    if not names:
        raise InputError(
            f"{path}: no table names its regions. Put one with the columns index and name beside "
            f"it, as {table_beside(path).name}"
        )
    present = np.unique(labels[labels != 0]).tolist()
    if unnamed := [label for label in present if not names.get(label)]:
        raise InputError(f"{table or path}: it has no name for the labels {listed(unnamed)}")
    return Atlas(labels, {label: names[label] for label in present})


def table_beside(image: Path) -> Path:
    """The path of the TSV file that names an atlas's regions.

    >>> table_beside(Path("v1.2_dseg.label.gii")).name
    'v1.2_dseg.tsv'
    """
    return image.with_name(re.sub(_IMAGE_ENDING, "", image.name) + ".tsv")
