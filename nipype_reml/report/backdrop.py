"""What maps are drawn over: anatomy or a mean image, and the meshes of surfaces."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space

MNI_TEMPLATE = "the MNI152 template"
_TEMPLATE_FILE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


class Backdrop(NamedTuple):
    """The underlay of a report's maps.

    ``volumes`` are pairs of a space and its flat values, and are averaged. ``label`` names them in
    captions. ``meshes`` are GIFTI files, nilearn's meshes or "fsaverage5", by hemisphere: "L" or
    "R". If ``has_glass_brain`` is set, maps are drawn in a glass brain too.
    """

    label: str = ""
    volumes: Sequence[tuple[Space, Floats]] = ()
    meshes: Mapping[str, Any] = {}
    has_glass_brain: bool = False

    def at(self, points: Floats) -> Floats:
        """The sum of the volumes at ``points``: 4 × n homogeneous coordinates, in millimetres."""
        from scipy.ndimage import map_coordinates

        total = np.zeros(points.shape[1])
        for space, values in self.volumes:
            indices = np.linalg.inv(space.affine)[:3] @ points
            total += map_coordinates(space.grid_of(values), indices, order=1, mode="grid-constant")
        return total


def unit_brightness(values: Floats) -> Floats:
    """``values`` divided by the 98th percentile of the positive ones. Non-finite ones are 0."""
    finite = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    sample = finite[:: len(finite) // 100_000 + 1]
    positive = sample[sample > 0]
    if not len(positive):
        return 0 * finite
    return finite / np.percentile(positive, 98)


def template_for(space_name: str) -> dict[str, list[str]]:
    """The template of a space, as a choice for `read_backdrop`. Only adult MNI space has one.

    It is read from nilearn's folder, because importing nilearn takes longer than drawing a map.
    """
    if not re.match("MNI($|152|_)", space_name):
        return {}
    nilearn = find_spec("nilearn")
    if not (nilearn and nilearn.origin):
        return {}
    return {MNI_TEMPLATE: [str(Path(nilearn.origin).parent / _TEMPLATE_FILE)]}


def read_backdrop(choices: Mapping[str, Sequence[str]], meshes: Mapping[str, str]) -> Backdrop:
    """Read the first of the ``choices`` (files, by their label) that has a readable volume.

    A dataset that was fetched in part often lacks its anatomy, and that must not stop a fit.
    """
    for label, paths in choices.items():
        volumes = []
        for path in paths:
            with suppress(InputError, OSError):
                dataset = open_dataset(path)
                if dataset.space.kind == "volume":
                    volumes.append((dataset.space, unit_brightness(dataset.volume(0))))
        if volumes:
            return Backdrop(label, volumes, meshes)
    return Backdrop(meshes=meshes)
