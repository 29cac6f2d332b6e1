"""MedianFilterAB: a map of noise parameters, smoothed."""

from dataclasses import replace
from typing import Any

import numpy as np

from nipype_reml.engine.noise.model import Noise
from nipype_reml.engine.noise.registry import chosen_name
from nipype_reml.engine.spatial.median import median_filter
from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import read_mask
from nipype_reml.options.fit import Options, options_for
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder
from nipype_reml.stages.products.noise_map import NoiseMap, given_noise, read_noise_map

_OPTIONS = ("ab", "mfilt", "mask")


def require_neighbours(space: Space, name: str, flag: str = "-Mfilt") -> None:
    if not space.has_neighbours:
        raise InputError(
            f"{flag} needs a 3D grid to find each voxel's neighbours, but {name} has {space}, "
            "and the file does not say which of them are adjacent"
        )


def filter_noise(noise_map: NoiseMap, radius: float) -> NoiseMap:
    """Median-filter each noise parameter within ``radius``: mm, or voxels if negative.

    Voxels whose noise was not modelled neither change nor count as neighbours.
    """
    space = noise_map.space
    model = noise_map.noise.model
    modelled = noise_map.voxels[noise_map.modelled]
    if not radius or not len(modelled):
        return noise_map
    if not model.is_continuous:
        raise InputError(
            f"-Mfilt cannot smooth {chosen_name(model.name)} noise, because its map holds the "
            "number of each voxel's pool, and not noise parameters"
        )
    mask = np.zeros(space.size, bool)
    mask[modelled] = True
    volume = np.zeros(space.size, np.float32)
    parameters = noise_map.noise.parameters.copy()
    for column in parameters.T:
        volume[noise_map.voxels] = column
        medians = median_filter(
            space.grid_of(volume), space.grid_of(mask), radius, space.voxel_size
        )
        column[noise_map.modelled] = medians.ravel(order="F")[modelled]
    if noise_map.grid:
        parameters = noise_map.grid.snap(parameters)
    return replace(noise_map, noise=Noise(model, parameters))


def _within_mask(name: str, mask: str) -> NoiseMap:
    space = open_dataset(name).space
    voxels = np.flatnonzero(read_mask(mask, space, name))
    return given_noise(Options(ab=name), space, voxels, name)


def median_filter_ab(*, out_dir: PathLike = ".", **given: Any) -> Written:
    """Smooth a map of (a, b) with a median filter, and snap the result to its grid."""
    options = options_for(STAGE.name, _OPTIONS, given)
    if options.ab is None or options.mfilt is None:
        raise InputError(
            "MedianFilterAB needs both ab, a map of noise parameters, and mfilt, a radius"
        )
    with output_folder(out_dir) as folder:
        if options.mask:
            noise_map = _within_mask(options.ab, options.mask)
        else:
            noise_map = read_noise_map(options.ab)
        require_neighbours(noise_map.space, options.ab)
        folder.maps("ab", filter_noise(noise_map, options.mfilt).as_maps(), stem="ab_mfilt")
    return folder.written


_DESCRIPTION = """
Smooth a map of noise parameters with a median filter.

Give the map of `REMLScan` as ``ab``. Each parameter is replaced by its median over the fitted
voxels within the radius ``mfilt``. If the map came from a grid search, the result is moved to the
nearest point of that grid. See docs/method.md.
"""

_EXAMPLE = """
>>> from nipype_reml.{package} import ABGridSetup, DesignLoad, MedianFilterAB, REMLScan
>>> from nipype_reml.simulate import simulate_example
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> design = run(DesignLoad(matrix=files["matrix"])).design
>>> grid = run(ABGridSetup(design=design)).ab_grid
>>> scan = REMLScan(design=design, ab_grid=grid, bold=files["bold"], mask=files["mask"])
>>> median = MedianFilterAB(ab=run(scan).ab, mfilt=6)
>>> Path(run(median).ab).name
'ab_mfilt.nii.gz'
"""

STAGE = Stage(
    "MedianFilterAB",
    median_filter_ab,
    _OPTIONS,
    outputs={"ab": ("The smoothed map of noise parameters, for `GLSQFit`.")},
    required=("ab", "mfilt"),
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
