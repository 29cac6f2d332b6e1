"""A brain mask from an intensity image, by the rules that give AFNI's automask."""

import itertools

import numpy as np
from scipy import ndimage

from nipype_reml.engine.arrays import Bools, Floats, Ints

_BINS = 10_000


def clip_level(image: Floats) -> float:
    """The level that is half the median of the values above it."""
    positive = image[image > 0].astype(np.float64)
    if len(positive) <= 222:
        return 0.0
    scale = _BINS / positive.max()
    bins = (positive * scale + 0.499).astype(int)
    below = np.concatenate([[0], np.cumsum(np.bincount(bins, minlength=_BINS)[:_BINS])])
    # Start under the brightest 65%, but no lower than half the root mean square.
    brightest = int(np.float32(0.65) * np.float32(len(bins)))
    start = int(np.searchsorted(below, below[-1] - brightest, side="right")) - 1
    cut = max(start, round(0.5 * float(np.sqrt(np.mean(bins.astype(float) ** 2))))) - 1
    for _ in range(66):
        half = (below[-1] - below[cut]) // 2
        previous, cut = cut, max(cut, int(np.searchsorted(below, below[cut] + half))) // 2
        if cut == previous:
            break
    return float(np.float32(cut / scale))


def _graded_clip_level(image: Floats) -> Floats:
    """Clip levels of the octants about the centre of mass, blended trilinearly."""
    halves, blends = [], []
    for size, centre in zip(image.shape, np.rint(ndimage.center_of_mass(image)), strict=True):
        middle, overlap = int(centre), max(round(0.01 * size), 1)
        halves.append((slice(0, middle + overlap + 1), slice(max(middle - overlap, 0), size)))
        upper = np.clip((np.arange(size) - middle / 2) / max((size - 1) / 2, 0.5), 0, 1)
        blends.append(np.stack([1 - upper, upper]))
    levels = np.array([clip_level(image[octant]) for octant in itertools.product(*halves)])
    corners = np.maximum(levels, 0.333 * clip_level(image)).reshape(2, 2, 2)
    return np.einsum("abc,ax,by,cz->xyz", corners, *blends, optimize=True).astype(np.float32)


def _largest(mask: Bools, share: float | None = None) -> Bools:
    """The largest face-connected part, or all parts with at least ``share`` of its size."""
    labels, count = ndimage.label(mask.T)  # numbered in file order, which settles ties
    if not count:
        return mask
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    if share is None:
        return (labels == sizes.argmax()).T
    return (sizes >= (int(share * sizes.max()) or sizes.max()))[labels].T


def _neighbours(mask: Bools) -> Ints:
    """How many of the 18 (in a plane, 8) nearest voxels are set. Edges repeat outward."""
    around = ndimage.generate_binary_structure(mask.ndim, 2).astype(np.uint8)
    return ndimage.correlate(mask.astype(np.uint8), around, mode="nearest") - mask


def _open(mask: Bools, needed: int, layers: int = 1) -> Bools:
    """Peel off voxels with few neighbours, then restore those that touch what is left."""
    if mask.size < 27:
        return mask
    depth = np.zeros(mask.shape, int)
    for layer in range(1, layers + 1):
        peeled = mask & (_neighbours(mask) < needed)
        depth[peeled], mask = layer, mask & ~peeled
    for layer in range(layers, 0, -1):
        mask = mask | ((depth >= layer) & (_neighbours(mask) > (layer < layers)))
    return mask


def _bridge(mask: Bools, reach: int) -> Bools:
    """Fill voxels that have the mask within ``reach`` on both sides along some axis."""
    reaches = [min((size - 1) // 2, reach) for size in mask.shape]
    inner = tuple(slice(r, size - r) for r, size in zip(reaches, mask.shape, strict=True))
    filled = mask.copy()
    for axis, distance in enumerate(reaches):
        if distance:
            ahead, behind = (
                np.any([np.roll(mask, sign * d, axis) for d in range(1, distance + 1)], axis=0)
                for sign in (1, -1)
            )
            filled[inner] |= (ahead & behind)[inner]
    return filled


def _slice_mask(image: Floats) -> Bools:
    mask = image >= clip_level(image)
    if mask.sum() <= 2 or mask.all():
        return mask
    return ~_largest(~_largest(_open(mask, needed=6, layers=3), share=0.5), share=0.9)


def automask(image: Floats) -> Bools:
    """The head's largest bright part in a non-negative 3D image, with its holes filled."""
    if not image.any():
        return np.zeros(image.shape, bool)
    if image.shape[2] == 1:
        return _slice_mask(image[:, :, 0])[:, :, None]
    mask = image >= _graded_clip_level(image)
    if min(image.shape) < 2:
        return mask
    mask = _largest(_open(_largest(mask), needed=17))
    for _ in range(3):
        mask = _bridge(mask, 1)
    widest = max(1, *(round(0.016 * size) for size in image.shape))
    if widest > 1 or round(0.016 * image.shape[2]):
        for reach in range(2, widest):
            mask = _bridge(mask, reach)
        while ((filled := _bridge(mask, widest)) != mask).any():
            mask = filled
    return ~_largest(~_largest(_open(mask, needed=17)))
