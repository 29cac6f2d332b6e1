"""Volumes as nibabel's images in memory, for the libraries and the users who hold those."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Ints
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.dataset import Dataset, fits_single
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space, volume_space


def image_of(space: Space, voxels: Ints, values: np.ndarray) -> Any:
    """A NIfTI image that is zero outside ``voxels``. Volumes × voxels give one of four axes."""
    from nibabel import Nifti1Image

    flat = np.zeros((*values.shape[:-1], space.size), values.dtype)
    flat[..., voxels] = values
    return Nifti1Image(flat.T.reshape((*space.shape, *values.shape[:-1]), order="F"), space.affine)


def _unread_file(image: Any) -> str | None:
    """The NIfTI file behind an image whose values nobody has loaded, and so nobody has changed."""
    proxy = image.dataobj
    name = getattr(proxy, "file_like", None)
    if image.in_memory or not isinstance(name, str) or not name.endswith((".nii", ".nii.gz")):
        return None
    return name


def dataset_of(image: Any, name: str) -> Dataset:
    """The volumes of an image, on the grid of its own affine."""
    with about(name):
        if len(image.shape) not in (3, 4) or image.get_data_dtype().kind not in "fiub":
            raise InputError(f"it must be a real image of 3 or 4 axes, but has {image.shape}")
        space = volume_space(image.shape, np.asarray(image.affine, float))
    if file := _unread_file(image):
        dataset = open_dataset(file)  # our reader inflates several times faster than nibabel's
        if (*dataset.space.shape, len(dataset)) == (*image.shape, 1)[:4]:
            return replace(dataset, name=name, space=space)
    is_cached = image.in_memory and not isinstance(image.dataobj, np.ndarray)
    values = image.get_fdata() if is_cached else np.asarray(image.dataobj)
    values = values.reshape((*space.shape, -1))

    def read(index: int, start: int, stop: int) -> np.ndarray:
        return values[..., index].ravel(order="F")[start:stop]

    readers = [partial(read, index) for index in range(values.shape[3])]
    return Dataset(name, space, readers, single=fits_single(values.dtype))
