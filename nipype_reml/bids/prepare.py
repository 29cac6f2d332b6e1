"""BoldPrep: the runs of one fit, masked, smoothed, scaled and joined."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.smoothing import MaskedGaussian
from nipype_reml.errors import InputError, counted, log
from nipype_reml.io.dataset import Dataset
from nipype_reml.io.maps import Maps
from nipype_reml.io.reading import open_dataset, read_mask
from nipype_reml.stages.median_filter import require_neighbours
from nipype_reml.stages.stage import PathLike, Stage, Written, output_folder

_FAINT = 0.02  # of the bright voxels' level


def _levels(data: Dataset, volumes: Sequence[int]) -> tuple[Floats, Floats]:
    """Each voxel's mean, and its root mean square; that is zero if it is constant or not finite."""
    total, squares, varies = np.zeros(data.space.size), np.zeros(data.space.size), False
    first = data.volume(volumes[0])
    for values in (data.volume(index).astype(float) for index in volumes):
        total, squares, varies = total + values, squares + values**2, varies | (values != first)
    sound = np.isfinite(squares) & varies
    return np.where(sound, total / len(volumes), 0), np.where(
        sound, np.sqrt(squares / len(volumes)), 0
    )


def _with_signal(levels: Sequence[Floats], mask: Bools) -> Bools:
    """Interpolation leaves tiny values outside the brain, which scaling would blow up."""
    return mask & np.all(
        [level > _FAINT * np.percentile(np.abs(level[mask]), 98) for level in levels], axis=0
    )


def bold_prep(
    bold: Sequence[str],
    settings: dict[str, Any],
    mask_files: Sequence[str] = (),
    *,
    out_dir: PathLike = ".",
) -> Written:
    """Join runs within the voxels that have signal in all of them."""
    data = open_dataset(bold)
    space, ends = data.space, [*data.part_starts, len(data)]
    runs, unsteady = (
        [range(*pair) for pair in zip(ends, ends[1:], strict=False)],
        set(settings["unsteady"]),
    )
    masks = [read_mask(name, space, data.name) for name in mask_files]
    brain = np.all([np.ones(space.size, bool), *masks], axis=0)
    if not brain.any():
        raise InputError(f"{data.name}: the runs' masks have no voxel in common")
    with np.errstate(invalid="ignore", over="ignore"):
        means, sizes = zip(
            *(_levels(data, [k for k in run if k not in unsteady] or run) for run in runs),
            strict=True,
        )
    mask = _with_signal(sizes, brain)
    if settings["scale"] and mask.any():
        positive = mask & np.all(
            [mean > size / 2 for mean, size in zip(means, sizes, strict=True)], axis=0
        )
        if positive.sum() < mask.sum() / 2:
            raise InputError(
                f"{data.name}: its means are near zero, so it has no percent signal. Use --no-scale"
            )
        mask = positive
    if not mask.any():
        raise InputError(f"{data.name}: no {space.unit} has signal in every run")
    if faint := int(np.count_nonzero(brain & ~mask)):
        log.warning(
            "left out %s that are nearly zero, constant or not finite in a run",
            counted(faint, space.unit),
        )
    voxels, blur = np.flatnonzero(mask), None
    if settings["smoothing"]:
        require_neighbours(space, data.name, "--smoothing")
        blur = MaskedGaussian(space.grid_of(mask), settings["smoothing"], space.voxel_size)

    def inside(values: Floats) -> Floats:
        return (blur(space.grid_of(values)).ravel(order="F") if blur else values)[voxels]

    def volumes() -> Iterator[Floats]:
        for run, mean in zip(runs, means, strict=True):
            level = inside(mean)
            for values in (inside(data.volume(index).astype(float)) for index in run):
                yield 100 * values / level if settings["scale"] else values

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
        "settings": "unsteady volumes, smoothing and scaling",
    },
    required=("bold", "settings"),
)
