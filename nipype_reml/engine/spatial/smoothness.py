"""The smoothness of a fit's residuals, and the size of its mask in resolution elements (resels).

Each voxel's residuals are scaled to a mean square of 1 (Kiebel et al. 1999). Λ is the mean, over
the residual images, of the products of their differences to the next voxel along the D axes. Then
(Worsley et al. 1999)

    resels per voxel = √det(Λ / (4·ln 2)).

The mean of that over the mask is 1 / Π FWHMᵢ. The axes share it as their mean √Λᵢᵢ do.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.stats.random_fields import UNIT_ROUGHNESS

_MOST_IMAGES = 64  # as in SPM, so that the estimate is the same


class ResidualSample:
    """Keeps evenly spaced residual images of a fit, standardised, as ``images`` × voxels.

    A voxel that has no noise is NaN.
    """

    def __init__(self, n_volumes: int, n_voxels: int) -> None:
        spaced = np.linspace(0, n_volumes - 1, min(n_volumes, _MOST_IMAGES))
        self._volumes = np.floor(spaced + 0.5).astype(int)
        self.images = np.full((len(spaced), n_voxels), np.nan, np.float32)

    def add(self, voxels: Ints, residuals: Floats) -> None:
        """Take the whitened ``residuals`` of some voxels, as volumes × voxels."""
        mean_square = np.einsum("tv,tv->v", residuals, residuals) / len(residuals)
        deviation = np.sqrt(np.where(mean_square > 0, mean_square, np.nan))
        self.images[:, voxels] = residuals[self._volumes] / deviation


class Smoothness(NamedTuple):
    """The estimated smoothness of a field.

    Attributes
    ----------
    resels_per_voxel : ndarray, shape (voxels,)
        It is NaN where a following voxel lies outside the mask.
    fwhm : ndarray, shape (3,), or None
        In voxels; 1 along an axis of one voxel. None if it cannot be estimated.
    """

    resels_per_voxel: Floats
    fwhm: Floats | None


def smoothness_of(images: Floats, voxels: Ints, shape: tuple[int, ...], dof: float) -> Smoothness:
    """Estimate the smoothness from the ``images`` of a `ResidualSample`.

    ``voxels`` are their flat indices in a volume of ``shape``, and ``dof`` is that of the fit.
    """
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    resels_per_voxel = np.full(len(voxels), np.nan)
    # Residuals of fewer degrees of freedom cannot vary in every direction, and would seem smooth.
    if not 0 < len(axes) < dof:
        return Smoothness(resels_per_voxel, None)

    indices = np.array(np.unravel_index(voxels, shape, order="F"))
    has_noise = np.isfinite(images[0])
    places = np.full(shape, -1)
    places[tuple(indices[:, has_noise])] = np.flatnonzero(has_noise)
    last_index = np.array(shape)[:, None] - 1

    def place_after(step: Ints) -> Ints:
        # As in SPM, the image's last voxel follows itself, so it counts as perfectly smooth.
        return places[tuple(np.minimum(indices + step[:, None], last_index))]

    corners = [place_after(np.array(step)) for step in product((0, 1), repeat=3)]
    inner = np.flatnonzero(np.min(corners, axis=0) >= 0)
    following = np.array([place_after(step)[inner] for step in np.eye(3, dtype=int)[axes]])
    roughness = np.zeros((len(axes), len(axes), len(inner)))
    for image in images:
        differences = image[following] - image[inner]
        roughness += differences[:, None] * differences
    roughness /= len(images) * UNIT_ROUGHNESS

    resels_per_voxel[inner] = np.sqrt(np.linalg.det(roughness.T).clip(0))
    if not resels_per_voxel[inner].any():
        return Smoothness(resels_per_voxel, None)
    by_axis = np.sqrt(np.einsum("iiv->iv", roughness)).mean(axis=1)
    to_mean_resels = (resels_per_voxel[inner].mean() / by_axis.prod()) ** (1 / len(axes))
    fwhm = np.ones(3)
    fwhm[axes] = 1 / (by_axis * to_mean_resels)
    return Smoothness(resels_per_voxel, fwhm)


def _count_cells(mask: Bools, axes: tuple[int, ...]) -> int:
    """The number of points, edges, squares or cubes along ``axes`` whose corners are all inside."""
    for axis in axes:
        mask = np.delete(mask, 0, axis) & np.delete(mask, -1, axis)
    return int(np.count_nonzero(mask))


def resel_counts(mask: Bools, fwhm: Floats) -> Floats:
    """R₀ to R₃ of a mask (x, y, z), by counting its lattice (Worsley et al. 1996).

    They are its Euler characteristic and, in units of ``fwhm``, its twice mean width, half its
    surface and its volume. ``fwhm`` is in voxels.

    >>> resel_counts(np.ones((3, 5, 7), bool), np.array([2.0, 2, 2])).tolist()
    [1.0, 6.0, 11.0, 6.0]
    """
    all_axes = [axes for size in range(4) for axes in combinations(range(3), size)]
    n_cells = {axes: _count_cells(mask, axes) for axes in all_axes}
    resels = np.zeros(4)
    for axes in all_axes:
        # By inclusion and exclusion, over the cells that extend along these axes and further ones.
        net_count = 0
        for wider_axes in all_axes:
            if set(axes) <= set(wider_axes):
                net_count += (-1) ** (len(wider_axes) - len(axes)) * n_cells[wider_axes]
        resels[len(axes)] += net_count / fwhm[list(axes)].prod()
    return resels
