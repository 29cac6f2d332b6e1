"""An atlas on the grid of the data, with the names of its regions."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, counted, listed, log
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import NEAREST, read_on_grid, require_overlap, rounded_if_scaled
from nipype_reml.io.meshes import side_of_image
from nipype_reml.io.region_names import region_names

_MOST_NAMED = 30


class Atlas(NamedTuple):
    """``labels`` has each voxel's region number, or 0. ``names`` is by number, ascending."""

    labels: Ints
    names: dict[int, str]

    def name_at(self, voxel: int) -> str:
        return self.names.get(int(self.labels[voxel]), "")

    def composition(self, voxels: Ints) -> list[tuple[str, float]]:
        """The regions that ``voxels`` lie in, each with its share of them, largest first."""
        labels, counts = np.unique(self.labels[voxels], return_counts=True)
        shares = []
        for index in np.argsort(-counts, kind="stable"):
            if labels[index]:
                shares.append((self.names[labels[index]], counts[index] / len(voxels)))
        return shares

    def totals(self, voxels: Ints, values: Floats) -> Floats:
        """The sum of ``values`` at ``voxels`` in each region, in the order of ``names``."""
        labels = self.labels[voxels]
        in_region = labels != 0
        region_indices = np.searchsorted(list(self.names), labels[in_region])
        return np.bincount(region_indices, values[in_region], len(self.names)).astype(float)

    def means(self, voxels: Ints, values: Floats) -> tuple[Floats, Floats]:
        """Each region's mean of ``values`` (NaN if it has none of ``voxels``), and its count."""
        counts = self.totals(voxels, np.ones(len(voxels)))
        return self.totals(voxels, values) / np.where(counts > 0, counts, np.nan), counts


def read_atlas(path: Path, table: Path | None, space: Space) -> Atlas:
    """Read a label image onto ``space``, with the names of its regions.

    The names come from ``table``, or else from the header. They are checked against the whole
    image, of which ``space`` may hold only a part.
    """
    image = open_dataset(path)
    on_grid = read_on_grid(image, space, "the data", "atlas", NEAREST)
    require_overlap(path, on_grid, space)
    whole_image = rounded_if_scaled(image.volume(0))
    # Infinity becomes a fraction, so that it is refused too.
    values = np.unique(np.nan_to_num(whole_image, posinf=0.5, neginf=0.5))
    if (values != np.rint(values)).any():
        raise InputError(f"{path}: an atlas must hold whole numbers, but this image has fractions")
    all_labels = [int(label) for label in values if label]
    header_names = image.region_names[0] if image.region_names else {}
    names = region_names(path, all_labels, table, header_names, side_of_image(image))

    labels = on_grid.astype(int)
    present = set(np.unique(labels).tolist())
    absent = [name for label, name in names.items() if label not in present]
    if absent:
        log.warning(
            "atlas %s: no %s of the data lies in %s: %s",
            path,
            space.unit,
            counted(len(absent), "region"),
            listed(absent, _MOST_NAMED),
        )
    return Atlas(labels, {label: name for label, name in names.items() if label in present})
