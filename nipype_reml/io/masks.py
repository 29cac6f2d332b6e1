"""Masks and label images, on the grid of the data."""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, log
from nipype_reml.io.grids import match, nearest_voxels
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import Name, conformed, open_dataset
from nipype_reml.io.images.space import Space

_LARGEST_ROUNDING = 0.25


class Resampling(NamedTuple):
    """How a volume on another grid is resampled, by the nearest voxel.

    The volume extends ``reach`` voxels beyond the centres of its outermost voxels. With
    ``tolerates_headers``, small faults of the header are overlooked: a grid that nearly matches the
    data's is used without resampling, and labels are `rounded_if_scaled`.
    """

    reach: float
    tolerates_headers: bool


NEAREST = Resampling(reach=0.5, tolerates_headers=True)
AS_IN_SPM = Resampling(reach=0.05, tolerates_headers=False)


def _grids_match(image: Space, space: Space) -> bool:
    try:
        match(image, space, "", "mask")
    except InputError:
        return False
    return True


def _needs_resampling(image: Space, space: Space, resample: Resampling) -> bool:
    are_volumes = space.has_neighbours and image.has_neighbours
    if not are_volumes:
        return False
    return not (resample.tolerates_headers and _grids_match(image, space))


def rounded_if_scaled(values: Floats) -> Floats:
    """Labels that a scale factor has made nearly whole, rounded; any other ``values`` as they are.

    A scale factor gives each label one value. Interpolation or probabilities give several.

    >>> rounded_if_scaled(np.array([0.03, 2000.93, 17.1, 0.03])).tolist()
    [0.0, 2001.0, 17.0, 0.0]
    """
    distinct = np.unique(values[np.isfinite(values)])
    labels = np.rint(distinct)
    is_near = np.abs(distinct - labels) < _LARGEST_ROUNDING
    one_value_per_label = len(np.unique(labels)) == len(labels)
    is_scaled = is_near.all() and one_value_per_label and labels.any()
    return np.rint(values) if is_scaled else values


def read_on_grid(
    name: Name | Dataset,
    space: Space,
    reference: str,
    role: str,
    resample: Resampling | None = None,
) -> Floats:
    """An image's value at each voxel of ``space``; 0 where the image is NaN or has no data.

    Parameters
    ----------
    name : path-like or Dataset
    space : Space
    reference, role : str
        For messages: the data that ``space`` came from, and what the image is for.
    resample : Resampling, optional
        With it, the image must have one volume. Without it, another grid is refused, and the
        first of several volumes is used, as AFNI does.
    """
    image = name if isinstance(name, Dataset) else open_dataset(name)
    if len(image) > 1 and resample is not None:
        raise InputError(
            f"{role} {image.name}: it has {len(image)} volumes, but must have one. "
            f"Choose one, as in '{image.name}[0]'"
        )
    if resample and resample.tolerates_headers:
        image = image.transformed(rounded_if_scaled)
    if len(image) > 1:
        log.warning("%s %s has %d volumes: the first is used", role, image.name, len(image))

    if resample and _needs_resampling(image.space, space, resample):
        order = nearest_voxels(image.space, space, resample.reach)
        is_only_reordered = np.array_equal(np.sort(order), np.arange(image.space.size))
        if not is_only_reordered:
            log.warning(
                "%s %s is resampled to the data's grid, by nearest-neighbour interpolation",
                role,
                image.name,
            )
        image = image.reordered(order, space)
    else:
        image = conformed(image, space, reference, role, "mask")
    return np.nan_to_num(image.volume(0))


def read_mask(
    name: Name | Dataset,
    space: Space,
    reference: str,
    role: str = "mask",
    resample: Resampling | None = None,
) -> Bools:
    """Mark the voxels of ``space`` at which an image is neither zero nor NaN.

    The arguments are those of `read_on_grid`. An empty mask is refused.
    """
    values = read_on_grid(name, space, reference, role, resample)
    name = name.name if isinstance(name, Dataset) else name
    if resample is None and not values.any():
        raise InputError(f"{role} {name}: it is empty, since no voxel has a nonzero value")
    require_overlap(name, values, space)
    if resample is not None and (values != np.rint(values)).any():
        log.warning("%s %s holds fractions. Every nonzero value counts as inside it", role, name)
    return values != 0


def require_overlap(name: Name, values: Floats, space: Space) -> None:
    """Refuse an image that is zero all over the data."""
    if not values.any():
        raise InputError(
            f"{name}: it covers no {space.unit} of the data. "
            "Check that it is in the same space as the data"
        )
