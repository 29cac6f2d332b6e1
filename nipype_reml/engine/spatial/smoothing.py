"""Gaussian smoothing that stays within a mask."""

import math

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats


class MaskedGaussian:
    """A weighted mean of the in-mask neighbours, so that nothing outside leaks in."""

    def __init__(self, mask: Bools, fwhm: float, voxel_size: Floats) -> None:
        self._mask = mask
        sigmas = fwhm / math.sqrt(8 * math.log(2)) / np.asarray(voxel_size)
        self._sigmas = np.minimum(sigmas, 10 * max(mask.shape)).tolist()
        self._weights = np.where(mask, self._blur(mask.astype(float)), np.inf)

    def _blur(self, volume: Floats) -> Floats:
        from scipy.ndimage import gaussian_filter

        return np.asarray(gaussian_filter(volume, self._sigmas, mode="constant"))

    def __call__(self, volume: Floats) -> Floats:
        return self._blur(np.where(self._mask, volume, 0.0).astype(float)) / self._weights
