"""Gaussian smoothing: within a mask, or of the whole image.

A Gaussian is separable, so a blur is one product with a banded matrix along each axis. Only the
box around the mask is computed.
"""

import math

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH = 4  # the Gaussian is cut off at this many σ, rounded to whole voxels
_SPM_REACH = 6
_WIDEST = 10  # σ, in lengths of the image; a wider Gaussian is all but flat across it anyway
_ROWS_AT_ONCE = 16  # of a banded matrix; fewer rows skip more of its zeros


def _gaussian_weights(length: int, sigma: float) -> Floats:
    """The length × length matrix of a Gaussian blur of ``sigma`` voxels, with a peak of 1."""
    distances = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    near = distances <= int(min(_REACH * sigma + 0.5, length))
    weights = np.zeros((length, length))
    weights[near] = np.exp(-0.5 * (distances[near] / sigma) ** 2)
    return weights


class _AxisBlur:
    """A banded matrix of ``weights``, inputs × outputs, along one axis."""

    def __init__(self, weights: Floats) -> None:
        self._weights = weights
        self._blocks = []
        for start in range(0, weights.shape[1], _ROWS_AT_ONCE):
            outputs = slice(start, start + _ROWS_AT_ONCE)
            used = np.flatnonzero(weights[:, outputs].any(axis=1))
            self._blocks.append((slice(used[0], used[-1] + 1), outputs))

    def __call__(self, values: Floats) -> Floats:
        """Blur the first axis of ``values``, and make it the last."""
        weights = self._weights.astype(values.dtype, copy=False)
        lines = values.reshape(len(weights), -1).T
        blurred = np.empty((len(lines), weights.shape[1]), values.dtype)
        for inputs, outputs in self._blocks:
            np.matmul(lines[:, inputs], weights[inputs, outputs], out=blurred[:, outputs])
        return blurred


class MaskedGaussian:
    """Smooths volumes by blur(mask·volume) / blur(mask), so that nothing outside leaks in.

    Parameters
    ----------
    mask : ndarray of bool, shape (x, y, z)
        Smoothed volumes are zero outside it.
    fwhm : float
        The full width at half maximum of the Gaussian, in the units of ``voxel_size``.
    voxel_size : ndarray, shape (3,)
    """

    def __init__(self, mask: Bools, fwhm: float, voxel_size: Floats) -> None:
        # The axes are taken as z, y, x, so that the voxels are in the order of a flat volume.
        self._mask = mask.T
        sigmas = fwhm / FWHM_PER_SIGMA / np.asarray(voxel_size, float)[::-1]
        sigmas = np.minimum(sigmas, _WIDEST * max(mask.shape))
        box = self._mask
        if mask.any():
            box = box[tuple(slice(along.min(), along.max() + 1) for along in np.nonzero(box))]
        self._box_size = box.size
        self._places = np.flatnonzero(box)
        self._axes = list(map(_AxisBlur, map(_gaussian_weights, box.shape, sigmas.tolist())))
        self._total_weights = self._blur(np.ones(len(self._places)))

    def _blur(self, values: Floats) -> Floats:
        box: Floats = np.zeros(self._box_size, values.dtype)
        box[self._places] = values
        for blur_axis in self._axes:
            box = blur_axis(box)
        return box.ravel().take(self._places, mode="clip")  # "clip" skips the bounds check

    def within(self, values: Floats) -> Floats:
        """Smooth the values of the mask's voxels, x varying fastest, in their own precision.

        The result is NaN as far as the Gaussian reaches from a value that is not finite.
        """
        finite = np.isfinite(values)
        if finite.all():
            blurred = self._blur(values)
        else:
            # The zeros of the matrices would carry a NaN further than that.
            blurred = self._blur(np.where(finite, values, 0))
            blurred[self._blur((~finite).astype(float)) > 0] = np.nan
        blurred /= self._total_weights
        return blurred

    def __call__(self, volume: Floats) -> Floats:
        """Smooth a volume of the mask's shape, in double precision."""
        smoothed = np.zeros(self._mask.shape)
        smoothed[self._mask] = self.within(volume.T[self._mask].astype(float))
        return smoothed.T


def _blur_whole(volume: Floats, axes: list[_AxisBlur]) -> Floats:
    """Blur a flat volume along x, y and z. What is not finite counts as zero."""
    values = volume if np.isfinite(volume).all() else np.nan_to_num(volume, posinf=0, neginf=0)
    for blur_axis in reversed(axes):
        values = blur_axis(values)
    return values.ravel()


class PlainGaussian:
    """Smooths whole volumes, mirrored at their edges, as nilearn does.

    Only the box around ``voxels``, which are flat indices in a volume of ``shape``, is computed.
    """

    def __init__(
        self, shape: tuple[int, ...], voxels: Ints, fwhm: float, voxel_size: Floats
    ) -> None:
        from scipy.ndimage import gaussian_filter1d

        indices = np.array(np.unravel_index(voxels, shape, order="F"))
        low, high = indices.min(axis=1), indices.max(axis=1) + 1
        sigmas = fwhm / FWHM_PER_SIGMA / voxel_size
        self._axes = [
            _AxisBlur(gaussian_filter1d(np.eye(length), sigma, axis=0)[first:last].T)
            for length, sigma, first, last in zip(shape, sigmas, low, high, strict=True)
        ]
        self._places = np.ravel_multi_index(tuple(indices - low[:, None]), high - low, order="F")

    def __call__(self, volume: Floats) -> Floats:
        """Smooth a flat volume, and return the ``voxels``. What is not finite counts as zero."""
        return _blur_whole(volume, self._axes).take(self._places, mode="clip")


def _interpolated_gaussian(length: int, sigma: float) -> Floats:
    """The length × length matrix of a Gaussian convolved with a triangle of ±1 voxel.

    The triangle is the second difference of a ramp, and a ramp blurred by the Gaussian is
    x·Φ(x/σ) + σ·φ(x/σ). The kernel ends at 6σ, and sums to 1.
    """
    from scipy.special import ndtr

    reach = math.floor(_SPM_REACH * sigma + 0.5)
    if not reach:
        return np.eye(length)
    x = np.arange(-reach - 1, reach + 2) / sigma
    ramp = sigma * (x * ndtr(x) + np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi))
    kernel = np.diff(ramp, 2)[: reach + 1]  # the rising half, which has the smaller rounding
    by_distance = kernel[::-1] / (2 * kernel.sum() - kernel[-1])
    distances = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    return np.append(by_distance, 0).take(distances, mode="clip")


class SpmGaussian:
    """Smooths whole volumes as SPM does, with a ``fwhm`` for each axis.

    The image is taken to be linear between voxels, which widens the kernel a little. Beyond the
    first two axes it is zero. Along the third, the kernel is rescaled to the slices that exist.
    """

    def __init__(self, shape: tuple[int, ...], fwhm: Floats, voxel_size: Floats) -> None:
        sigmas = np.minimum(fwhm / FWHM_PER_SIGMA / voxel_size, _WIDEST * max(shape))
        x, y, z = map(_interpolated_gaussian, shape, sigmas.tolist())
        self._axes = [_AxisBlur(x), _AxisBlur(y), _AxisBlur(z / z.sum(axis=0))]

    def __call__(self, volume: Floats) -> Floats:
        """Smooth a flat volume. What is not finite counts as zero."""
        return _blur_whole(
            volume.astype(np.result_type(volume, np.float32), copy=False), self._axes
        )
