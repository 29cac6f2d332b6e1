"""Runs and masks as nilearn's users hold them, and results as they expect them."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Ints
from nipype_reml.errors import InputError
from nipype_reml.io.images.dataset import Dataset, fits_single, memory_reader
from nipype_reml.io.images.reading import conformed, open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.nibabel_images import dataset_of, image_of

# What a masker could do to the data. None of it is done here.
_MASKER_STEPS = (
    *("smoothing_fwhm", "detrend", "standardize", "low_pass", "high_pass"),
    *("high_variance_confounds", "target_affine", "target_shape"),
)


def is_surface(image: Any) -> bool:
    return hasattr(image, "mesh") and hasattr(image, "data")


def _surface_dataset(image: Any, name: str) -> Dataset:
    parts = {side: np.asarray(values) for side, values in image.data.parts.items()}
    values = np.concatenate([part.reshape(len(part), -1) for part in parts.values()])
    sizes = {side[0].upper(): len(part) for side, part in parts.items()}
    details = {"structure": str(sizes), "hemispheres": sizes}
    space = Space("surface", (len(values), 1, 1), details=details)
    readers = [memory_reader(volume) for volume in values.T]
    return Dataset(name, space, readers, single=fits_single(values.dtype))


def open_image(image: Any, name: str) -> Dataset:
    """A file, an image, or a list of those to be joined in time. ``name`` is for messages."""
    if isinstance(image, list | tuple) and image:
        first, *others = (open_image(part, name) for part in image)
        parts = [
            first,
            *(conformed(part, first.space, first.name, "input", "run") for part in others),
        ]
        readers = [reader for part in parts for reader in part.readers]
        return Dataset(first.name, first.space, readers, single=all(part.single for part in parts))
    if is_surface(image):
        return _surface_dataset(image, name)
    if hasattr(image, "dataobj") and getattr(image, "affine", None) is not None:
        return dataset_of(image, name)
    if not isinstance(image, str | os.PathLike):
        kind = type(image).__name__
        raise InputError(f"{name} must be a file, a nibabel image or a SurfaceImage, not a {kind}")
    dataset = open_dataset(os.path.expanduser(image))
    if dataset.space.kind != "volume":
        raise InputError(f"{dataset.name} has no mesh. Give it as a nilearn.surface.SurfaceImage")
    return dataset


def _epi_mask(runs: list[Dataset]) -> Any:
    """nilearn's, so that a script tests the voxels that it did before."""
    try:
        from nilearn.masking import compute_multi_epi_mask
    except ImportError:
        raise InputError("without mask_img, nilearn is needed to find the brain") from None
    means = []
    for run in runs:
        total = np.zeros(run.space.size)
        for index in range(len(run)):
            total += np.nan_to_num(run.volume(index), posinf=0, neginf=0)
        means.append(image_of(runs[0].space, np.arange(len(total)), total / len(run)))
    return compute_multi_epi_mask(means)


def _image_in_masker(masker: Any) -> Any:
    for name in _MASKER_STEPS:
        value = getattr(masker, name, None)
        if value is not None and value is not False:
            raise InputError(f"mask_img is a masker with {name}. Give its mask alone")
    return getattr(masker, "mask_img_", None) or masker.mask_img


def voxels_of(mask: Any, runs: list[Dataset]) -> Ints:
    """Those in ``mask_img``. False takes all of them, and None those of the brain."""
    space = runs[0].space
    if hasattr(mask, "inverse_transform"):
        mask = _image_in_masker(mask)
    if mask is False or (mask is None and space.kind == "surface"):
        return np.arange(space.size)
    dataset = open_image(_epi_mask(runs) if mask is None else mask, "mask_img")
    if len(dataset) != 1:
        raise InputError(f"mask_img has {len(dataset)} volumes")
    values = conformed(dataset, space, runs[0].name, "the mask", "mask").volume(0)
    voxels = np.flatnonzero(np.nan_to_num(values))
    if not len(voxels):
        raise InputError("the mask is empty" + (". Give one as mask_img" if mask is None else ""))
    return voxels


@dataclass(frozen=True)
class Geometry:
    """Where the fitted ``voxels`` lie. A surface has a ``mesh``, and the ``sizes`` of its parts."""

    space: Space
    voxels: Ints
    mesh: Any = None
    sizes: dict[str, int] | None = None

    @classmethod
    def of(cls, image: Any, space: Space, voxels: Ints) -> "Geometry":
        while isinstance(image, list | tuple):
            image = image[0]
        if not is_surface(image):
            return cls(space, voxels)
        sizes = {side: len(values) for side, values in image.data.parts.items()}
        return cls(space, voxels, image.mesh, sizes)

    def image(self, values: np.ndarray) -> Any:
        """From a value for each voxel, or from volumes × voxels. It is zero elsewhere."""
        if self.sizes is None:
            return image_of(self.space, self.voxels, values)
        from nilearn.surface import SurfaceImage

        everywhere = np.zeros((self.space.size, *values.shape[:-1]), values.dtype)
        everywhere[self.voxels] = values.T
        parts = np.split(everywhere, np.cumsum(list(self.sizes.values()))[:-1])
        return SurfaceImage(self.mesh, dict(zip(self.sizes, parts, strict=True)))
