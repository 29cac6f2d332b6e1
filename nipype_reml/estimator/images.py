"""Results as the images that nilearn's users expect."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nilearn.surface import SurfaceImage

from nipype_reml.engine.arrays import Ints
from nipype_reml.io.images.space import Space
from nipype_reml.io.nibabel_images import image_of, open_image


@dataclass(frozen=True)
class FittedSpace:
    """Where the fitted ``voxels`` lie. A surface has a ``mesh``, and the ``sizes`` of its parts."""

    space: Space
    voxels: Ints
    mesh: Any = None
    sizes: dict[str, int] | None = None

    @classmethod
    def of(cls, image: Any, space: Space) -> "FittedSpace":
        """All the voxels of an image that lies in ``space``."""
        while isinstance(image, list | tuple):
            image = image[0]
        if not isinstance(image, SurfaceImage):
            return cls(space, np.arange(space.size))
        sizes = {side: len(values) for side, values in image.data.parts.items()}
        return cls(space, np.arange(space.size), image.mesh, sizes)

    @classmethod
    def of_mask(cls, image: Any) -> "FittedSpace":
        mask = open_image(image, "the mask")
        return replace(cls.of(image, mask.space), voxels=np.flatnonzero(mask.volume(0)))

    def in_maskers_order(self) -> Ints:
        """The permutation that puts ``voxels`` in the order of nilearn's maskers (C order)."""
        coordinates = np.unravel_index(self.voxels, self.space.shape, order="F")
        return np.lexsort(coordinates[::-1])

    def image(self, values: np.ndarray) -> Any:
        """An image from values of shape (voxels,) or volumes × voxels. It is zero elsewhere."""
        if self.sizes is None:
            return image_of(self.space, self.voxels, values)
        everywhere = np.zeros((self.space.size, *values.shape[:-1]), values.dtype)
        everywhere[self.voxels] = values.T
        part_ends = np.cumsum(list(self.sizes.values()))
        parts = np.split(everywhere, part_ends[:-1])
        return SurfaceImage(self.mesh, dict(zip(self.sizes, parts, strict=True)))


Geometry = FittedSpace  # its name in the models that 0.2.0 and 0.3.0 pickled
