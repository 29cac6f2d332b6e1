"""Gaussian smoothing that stays within a mask."""

import math

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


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
        self._mask = mask
        sigmas = fwhm / _FWHM_PER_SIGMA / np.asarray(voxel_size)
        # A wider Gaussian would cost more, and is all but flat across the image anyway.
        self._sigmas = np.minimum(sigmas, 10 * max(mask.shape)).tolist()
        self._total_weights = np.where(mask, self._blur(mask.astype(float)), np.inf)

    def _blur(self, volume: Floats) -> Floats:
        from scipy.ndimage import gaussian_filter

        return np.asarray(gaussian_filter(volume, self._sigmas, mode="constant"))

    def __call__(self, volume: Floats) -> Floats:
        masked = np.where(self._mask, volume, 0.0).astype(float)
        return self._blur(masked) / self._total_weights
