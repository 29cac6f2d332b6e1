"""BoldPrep: the runs of one fit, masked, smoothed, scaled and joined."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.spatial.regions import region_series
from nipype_reml.engine.spatial.smoothing import MaskedGaussian
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.reading import conformed, open_dataset, read_mask
from nipype_reml.stages.definition.stage import PathLike, Stage, Written, output_folder
from nipype_reml.stages.median_filter import require_neighbours

_FAINT = 0.02  # of the bright voxels' level


def _levels(data: Dataset, volumes: Sequence[int]) -> tuple[Floats, Floats]:
    """Each voxel's mean and root mean square. Both are zero if it is constant or not finite."""
    total, squares = np.zeros((2, data.space.size))
    varies = np.zeros(data.space.size, bool)
    first = data.volume(volumes[0])
    with np.errstate(invalid="ignore", over="ignore"):
        for index in volumes:
            values = data.volume(index).astype(float)
            total += values
            squares += values**2
            varies |= values != first
    sound = np.isfinite(squares) & varies
    mean = np.where(sound, total / len(volumes), 0)
    return mean, np.where(sound, np.sqrt(squares / len(volumes)), 0)


def _with_signal(
    data: Dataset, levels: Sequence[tuple[Floats, Floats]], brain: Bools, scale: bool
) -> Bools:
    """Interpolation leaves tiny values outside the brain, which scaling would blow up."""
    mask = brain.copy()
    for _, size in levels:
        mask &= size > _FAINT * np.percentile(size[brain], 98)
    if scale:
        positive = mask & np.all([mean > size / 2 for mean, size in levels], axis=0)
        if positive.sum() < mask.sum() / 2:
            raise InputError(
                f"{data.name}: its means are near zero, so it has no percent signal. Use --no-scale"
            )
        mask = positive
    if not mask.any():
        raise InputError(f"{data.name}: no {data.space.unit} has signal in every run")
    if faint := int(np.count_nonzero(brain & ~mask)):
        log.warning(
            "left out %s that are nearly zero, constant or not finite in a run",
            counted(faint, data.space.unit),
        )
    return mask


def _regions(data: Dataset, mask_files: Sequence[str], voxels: Ints) -> Ints:
    """Number the voxels by their value in the masks."""
    masks = [conformed(open_dataset(name), data.space, data.name, "mask") for name in mask_files]
    values = [mask.volume(0)[voxels] for mask in masks] or [np.ones(len(voxels))]
    for mask, own in zip(masks, values, strict=False):
        if (own % 1).any() or (own != values[0]).any():
            raise InputError(f"{mask.name}: Aggregate needs whole labels, the same in every run")
    return np.unique(values[0], return_inverse=True)[1]


def bold_prep(
    bold: Sequence[str],
    settings: dict[str, Any],
    mask_files: Sequence[str] = (),
    *,
    out_dir: PathLike = ".",
) -> Written:
    """Join runs within the voxels that have signal in all of them."""
    data = open_dataset(bold)
    space = data.space
    runs = [range(*ends) for ends in pairwise([*data.part_starts, len(data)])]
    steady = [[k for k in run if k not in settings["unsteady"]] or list(run) for run in runs]
    masks = [read_mask(name, space, data.name) for name in mask_files]
    brain = np.all([np.ones(space.size, bool), *masks], axis=0)
    if not brain.any():
        raise InputError(f"{data.name}: the runs' masks have no voxel in common")
    levels = [_levels(data, volumes) for volumes in steady]
    mask = _with_signal(data, levels, brain, settings["scale"])
    voxels = np.flatnonzero(mask)
    blur = None
    if settings["smoothing"]:
        require_neighbours(space, data.name, "--smoothing")
        blur = MaskedGaussian(space.grid_of(mask), settings["smoothing"], space.voxel_size)

    def inside(values: Floats) -> Floats:
        return (blur(space.grid_of(values)).ravel(order="F") if blur else values)[voxels]

    def voxelwise() -> Iterator[Floats]:
        for run, (mean, _) in zip(runs, levels, strict=True):
            level = inside(mean)
            for index in run:
                values = inside(data.volume(index).astype(float))
                yield 100 * values / level if settings["scale"] else values

    def regionwise() -> Iterator[Floats]:
        regions = _regions(data, mask_files, voxels)
        series: Any = np.fromiter(voxelwise(), np.dtype((np.float32, len(voxels))), len(data))
        for values in region_series(series, regions, settings["aggregate"], runs, steady):
            yield values[regions]

    volumes = voxelwise if settings["aggregate"] == "none" else regionwise
    with output_folder(out_dir) as folder:
        folder.maps("prepared", Maps(space, voxels, len(data), volumes, is_series=True))
        folder.maps("brain", Maps(space, voxels, 1, lambda: [np.ones(len(voxels))]))
    return folder.written


STAGE = Stage(
    "BoldPrep",
    bold_prep,
    ("bold",),
    outputs={"prepared": "the joined runs", "brain": "the mask of the voxels kept"},
    files={
        "mask_files": "the runs' brain masks",
        "settings": "unsteady volumes, smoothing, scaling and aggregation",
    },
    required=("bold", "settings"),
)
