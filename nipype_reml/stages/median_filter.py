"""MedianFilterAB: a map of noise parameters, smoothed."""

from dataclasses import replace
from typing import Any

import numpy as np

from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.spatial.median import median_filter
from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import open_dataset, read_mask
from nipype_reml.io.images.space import Space
from nipype_reml.stages.definition.options import Options, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder
from nipype_reml.stages.products.noise_map import NoiseMap, given_noise, read_noise_map

_OPTIONS = ("ab", "mfilt", "mask")


def require_neighbours(space: Space, name: str, flag: str = "-Mfilt") -> None:
    if space.kind != "volume" or space.shape[1:] == (1, 1):
        raise InputError(
            f"{flag} needs a 3D grid to find neighbours in, but {name} has {space}, "
            "and its file does not say which are adjacent"
        )


def filter_noise(found: NoiseMap, radius: float) -> NoiseMap:
    """Voxels without noise neither change nor count as neighbours."""
    space, used = found.space, found.voxels[found.modelled]
    if not radius or not len(used):
        return found
    if found.noise.model.name == "pooled":
        raise InputError("-Mfilt cannot smooth pooled noise: its map numbers the pools")
    mask, volume = np.zeros(space.size, bool), np.zeros(space.size, np.float32)
    mask[used] = True
    parameters = found.noise.parameters.copy()
    for column in parameters.T:
        volume[found.voxels] = column
        smooth = median_filter(space.grid_of(volume), space.grid_of(mask), radius, space.voxel_size)
        column[found.modelled] = smooth.ravel(order="F")[used]
    snapped = found.grid.snap(parameters) if found.grid else parameters
    return replace(found, noise=Noise(found.noise.model, snapped))


def _within_mask(name: str, mask: str) -> NoiseMap:
    space = open_dataset(name).space
    voxels = np.flatnonzero(read_mask(mask, space, name))
    return given_noise(Options(ab=name), space, voxels, name)


def median_filter_ab(*, out_dir: PathLike = ".", **given: Any) -> Written:
    """Smooth a map of (a, b) with a median filter, and snap the result to its grid."""
    options = options_for(STAGE.name, _OPTIONS, given)
    if options.ab is None or options.mfilt is None:
        raise InputError("MedianFilterAB needs a map, ab, and a radius, mfilt")
    with output_folder(out_dir) as folder:
        found = (
            _within_mask(options.ab, options.mask) if options.mask else read_noise_map(options.ab)
        )
        require_neighbours(found.space, options.ab)
        folder.maps("ab", filter_noise(found, options.mfilt).as_maps(), stem="ab_mfilt")
    return folder.written


STAGE = Stage(
    "MedianFilterAB",
    median_filter_ab,
    _OPTIONS,
    outputs={"ab": "the smoothed map"},
    required=("ab", "mfilt"),
)
