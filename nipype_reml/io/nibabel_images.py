"""Convert between our datasets and nibabel's or nilearn's images in memory."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Ints
from nipype_reml.errors import InputError, about, refusals_as_input_errors
from nipype_reml.io.images.dataset import Dataset, fits_single, memory_reader
from nipype_reml.io.images.reading import conformed, open_dataset
from nipype_reml.io.images.space import Space, volume_space

_NIBABELS_FORMATS = (".img", ".hdr", ".img.gz", ".hdr.gz", ".mgh", ".mgz", ".mnc")


def image_of(space: Space, voxels: Ints, values: np.ndarray) -> Any:
    """A NIfTI image that is zero outside ``voxels``.

    ``values`` of shape (voxels,) give a 3D image, and volumes × voxels a 4D one.
    """
    from nibabel import Nifti1Image

    flat = np.zeros((*values.shape[:-1], space.size), values.dtype)
    flat[..., voxels] = values
    return Nifti1Image(flat.T.reshape((*space.shape, *values.shape[:-1]), order="F"), space.affine)


def _unread_file(image: Any) -> str | None:
    """The NIfTI file behind an image whose values are not loaded, and so unchanged; or None."""
    proxy = image.dataobj
    name = getattr(proxy, "file_like", None)
    if image.in_memory or not isinstance(name, str) or not name.endswith((".nii", ".nii.gz")):
        return None
    return name


def dataset_of(image: Any, name: str) -> Dataset:
    """A dataset of a nibabel image, with the image's affine even if its file has another."""
    with about(name):
        if len(image.shape) not in (3, 4) or image.get_data_dtype().kind not in "fiub":
            raise InputError(
                f"it must be a 3D or 4D image of real numbers. Its shape is {image.shape}"
            )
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


def _surface_dataset(image: Any, name: str) -> Dataset:
    parts = {side: np.asarray(values) for side, values in image.data.parts.items()}
    values = np.concatenate([part.reshape(len(part), -1) for part in parts.values()])
    sizes = {side[0].upper(): len(part) for side, part in parts.items()}
    details = {"structure": str(sizes), "hemispheres": sizes}
    space = Space("surface", (len(values), 1, 1), details=details)
    readers = [memory_reader(volume) for volume in values.T]
    return Dataset(name, space, readers, single=fits_single(values.dtype))


def on_one_grid(datasets: list[Dataset]) -> list[Dataset]:
    """The datasets in the voxel order of the first. One on another grid is refused."""
    first, *others = datasets
    return [first, *(conformed(part, first.space, first.name, "input", "run") for part in others)]


def open_image(image: Any, name: str) -> Dataset:
    """Open a file, an image, or a list of those joined in time. ``name`` is for messages."""
    if isinstance(image, list | tuple) and image:
        parts = on_one_grid([open_image(part, name) for part in image])
        readers = [reader for part in parts for reader in part.readers]
        single = all(part.single for part in parts)
        return Dataset(parts[0].name, parts[0].space, readers, single=single)
    if hasattr(image, "mesh") and hasattr(image, "data"):
        return _surface_dataset(image, name)
    if hasattr(image, "dataobj") and getattr(image, "affine", None) is not None:
        return dataset_of(image, name)
    if not isinstance(image, str | os.PathLike):
        kind = type(image).__name__
        raise InputError(f"{name} must be a file, a nibabel image or a SurfaceImage, not a {kind}")
    path = os.path.expanduser(image)
    if path.endswith(_NIBABELS_FORMATS):
        from nilearn.image import load_img

        with about(path), refusals_as_input_errors():
            return dataset_of(load_img(path), path)
    dataset = open_dataset(path)
    if dataset.space.kind != "volume":
        raise InputError(f"{dataset.name} has no mesh. Give it as a nilearn.surface.SurfaceImage")
    return dataset
