"""Volumes as nibabel's images in memory, for the libraries that take those."""

from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Ints
from nipype_reml.io.images.space import Space


def image_of(space: Space, voxels: Ints, values: np.ndarray) -> Any:
    """A NIfTI image that is zero outside ``voxels``. Volumes × voxels give one of four axes."""
    from nibabel import Nifti1Image

    flat = np.zeros((*values.shape[:-1], space.size), values.dtype)
    flat[..., voxels] = values
    return Nifti1Image(flat.T.reshape((*space.shape, *values.shape[:-1]), order="F"), space.affine)
