"""The data as SPM fits them: scaled to a global value of 100, and masked by it.

A volume's global value g is the mean of its voxels that exceed an eighth of its overall mean. Each
volume is multiplied by 100 / g, with g its own or the mean over its session.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.masks import AS_IN_SPM, read_on_grid

GRAND_MEAN = 100.0
_BACKGROUND = 1 / 8  # of a volume's mean; fainter voxels do not count towards its global value


@dataclass(frozen=True)
class Scans:
    """The images of a model, and how to scale and mask them. All fields are JSON values.

    Attributes
    ----------
    files : list of str
        The image files of all the sessions, in order.
    lengths : list of int
        The number of volumes in each session.
    scales_volumes : bool
        Whether each volume is scaled by its own global value, and not by its session's mean.
    mask : str or None
        An image, on any grid, that is above zero where voxels may be fitted.
    threshold : float or None
        What a voxel must exceed in every volume. It is a fraction of that volume's global value;
        or, with a ``mask``, a value of the scaled data.
    """

    files: Sequence[str]
    lengths: Sequence[int]
    scales_volumes: bool
    mask: str | None
    threshold: float | None


def require_one_volume(name: str, role: str) -> None:
    image = open_dataset(name)
    if len(image) > 1 or image.space.kind != "volume":
        raise InputError(f"{role} {name}: it must be a single 3D volume")


def scaled(data: Dataset, factors: Floats) -> Dataset:
    """The dataset with each volume multiplied by its factor."""

    def read(index: int, start: int, stop: int) -> Floats:
        return data.readers[index](start, stop) * factors[index]

    readers = [partial(read, index) for index in range(len(data))]
    return replace(data, readers=readers, by_voxel=None)


def global_value(volume: Floats) -> float:
    finite = volume[np.isfinite(volume)].astype(float)
    if not finite.size:
        return 0.0
    bright = finite[finite > _BACKGROUND * finite.mean()]
    return float(bright.mean()) if bright.size else 0.0


def _session_scaling(data: Dataset, volumes: range, scans: Scans) -> tuple[Floats, Bools, Bools]:
    """Read one session. Returns each volume's scale factor, and two masks over the voxels.

    The masks mark the voxels that are always above the threshold, and those that vary.
    """
    global_values = []
    lowest, lowest_fraction = np.full((2, data.space.size), np.inf)
    highest = np.full(data.space.size, -np.inf)
    for index in volumes:
        volume = data.volume(index)
        global_signal = global_value(volume)
        if global_signal <= 0:
            raise InputError(f"{data.name}: volume {index} has no positive signal to scale by")
        global_values.append(global_signal)
        np.minimum(lowest, volume, out=lowest)
        np.maximum(highest, volume, out=highest)
        np.minimum(lowest_fraction, volume / global_signal, out=lowest_fraction)

    if scans.scales_volumes:
        factors = GRAND_MEAN / np.array(global_values)
        lowest_scaled = GRAND_MEAN * lowest_fraction
    else:
        factors = np.full(len(volumes), GRAND_MEAN / np.mean(global_values))
        lowest_scaled = lowest * factors[0]
    threshold = -np.inf if scans.threshold is None else scans.threshold
    compared = lowest_scaled if scans.mask else lowest_fraction
    is_above = compared > threshold
    varies = highest > lowest
    return factors, is_above, varies


def scaled_and_masked(scans: Scans) -> tuple[Dataset, Bools]:
    """The scaled series, and the voxels to fit. This reads the data once."""
    data = open_dataset(scans.files)
    if len(data) != sum(scans.lengths):
        raise InputError(
            f"{data.name} has a different number of volumes than when Level1Design ran. "
            "Run Level1Design again"
        )
    mask = np.ones(data.space.size, bool)
    if scans.mask:
        mask = read_on_grid(scans.mask, data.space, data.name, "mask_image", AS_IN_SPM) > 0
    varies = np.zeros(data.space.size, bool)
    factors: list[float] = []
    session_edges = np.cumsum([0, *scans.lengths]).tolist()
    for start, stop in pairwise(session_edges):
        session_factors, is_above, session_varies = _session_scaling(
            data, range(start, stop), scans
        )
        factors += session_factors.tolist()
        mask &= is_above
        varies |= session_varies
    if not (mask & varies).any():
        raise InputError(
            f"{data.name}: no voxel is left to fit. A voxel must vary over time, lie in the mask, "
            "and be above the threshold in every volume. Check mask_threshold"
        )
    return scaled(data, np.array(factors)), mask & varies
