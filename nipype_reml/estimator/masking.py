"""nilearn's masker for a model, and the series that it gives."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from nilearn.maskers import NiftiMasker, SurfaceMasker
from nilearn.masking import compute_multi_epi_mask

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.spatial.smoothing import PlainGaussian
from nipype_reml.errors import InputError, about, log, refusals_as_input_errors
from nipype_reml.estimator.images import FittedSpace
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import conformed
from nipype_reml.io.images.space import Space
from nipype_reml.io.nibabel_images import open_image

# A fitted masker in which only these are set does no more than smooth, and pick the mask's voxels.
_SIMPLE_SETTINGS = {
    "smoothing_fwhm",
    "mask_img",
    "mask_strategy",
    "mask_args",
    "t_r",
    "standardize_confounds",
    "memory",
    "memory_level",
    "verbose",
    "reports",
    "cmap",
}
_RESAMPLING = ("target_affine", "target_shape")


def _mean_volume(run: Dataset) -> Floats:
    volumes = (np.nan_to_num(run.volume(k), posinf=0, neginf=0) for k in range(len(run)))
    return sum(volumes, np.zeros(run.space.size)) / len(run)


def _mask_image(mask: Any, whole: FittedSpace) -> Any:
    """The mask in the runs' voxel order. A mask on another grid is returned as it is."""
    dataset = open_image(mask, "mask_img")
    if dataset.space.kind != whole.space.kind:
        raise InputError(f"it is a {dataset.space.kind}, but the runs are not")
    try:
        on_grid = conformed(dataset, whole.space, "the runs", "the mask", "mask")
    except InputError:
        return mask
    if on_grid is not dataset:
        log.warning(
            "mask_img is on the grid of the runs, but stores its voxels in another order. The "
            "maps follow the order of the runs"
        )
    volumes = np.array([on_grid.volume(k) for k in range(len(on_grid))])
    return whole.image(np.nan_to_num(volumes).all(axis=0).astype(np.int8))


def fitted_masker(parameters: Mapping[str, Any], runs: list[Dataset], whole: FittedSpace) -> Any:
    """The fitted masker that the ``parameters`` call for. ``whole`` has all the runs' voxels."""
    mask = parameters["mask_img"]
    names = ["smoothing_fwhm", "t_r", "memory", "reports"]
    if whole.mesh is None:
        names += _RESAMPLING
    keywords = {name: parameters[name] for name in names}
    with about("mask_img"), refusals_as_input_errors():
        if isinstance(mask, NiftiMasker | SurfaceMasker):
            return _users_masker(mask, parameters, runs, whole)
        if mask is None and whole.mesh is None:
            means = [whole.image(_mean_volume(run)) for run in runs]
            mask = compute_multi_epi_mask(means, **{name: keywords[name] for name in _RESAMPLING})
        elif mask is None or mask is False:
            mask = whole.image(np.ones(whole.space.size, np.int8))
        else:
            mask = _mask_image(mask, whole)
        if not len(FittedSpace.of_mask(mask).voxels):
            raise InputError(
                "the mask is empty. Give another mask, or mask_img=False to fit every voxel"
            )
        keywords["memory_level"] = max(parameters["memory_level"] - 1, 1)
        masker_class = NiftiMasker if whole.mesh is None else SurfaceMasker
        return masker_class(mask, standardize=None, **keywords).fit()


def _users_masker(
    masker: Any, parameters: Mapping[str, Any], runs: list[Dataset], whole: FittedSpace
) -> Any:
    """Fit the masker given as ``mask_img``, if it is not fitted yet.

    As in nilearn, its settings prevail over the model's, except ``standardize``.
    """
    if isinstance(masker, NiftiMasker) != (whole.mesh is None):
        raise InputError(f"a {type(masker).__name__} cannot mask a {whole.space.kind}")
    for name in ("smoothing_fwhm", *_RESAMPLING):
        value = parameters[name]
        if value is not None and not np.array_equal(value, vars(masker).get(name, ())):
            log.warning(
                "%s has no effect, because mask_img is a masker. Set it on the masker instead", name
            )
    if masker.standardize:
        log.warning(
            "the masker's standardize has no effect. Use the model's signal_scaling or "
            "standardize instead"
        )
        masker = copy(masker).set_params(standardize=None)
    if getattr(masker, "mask_img_", None) is None:
        # A masker without a mask computes one from the image that it is fitted to.
        mean_image = whole.image(_mean_volume(runs[0])) if masker.mask_img is None else None
        masker = copy(masker).fit(mean_image)
    return masker


def _only_masks_and_smooths(masker: Any, mask: Space, run: Space) -> bool:
    """Whether the masker would neither resample nor filter, so that we can do its work."""
    is_set = {name for name, value in masker.get_params().items() if np.any(value)}
    return (
        type(masker) is NiftiMasker
        and is_set <= _SIMPLE_SETTINGS
        and mask.shape == run.shape
        and np.allclose(mask.affine, run.affine)
    )


def _checked_volume(run: Dataset, index: int, voxels: Ints) -> Floats:
    volume = run.volume(index)
    if np.isnan(volume[voxels[0]]) and np.isnan(volume[voxels]).all():
        raise InputError(
            f"volume {index} (counting from 0) is NaN in every voxel. Censor it with sample_masks"
        )
    return volume


def masked_series(
    run: Dataset, whole: FittedSpace, masker: Any, geometry: FittedSpace, kept: Ints
) -> Floats:
    """A run after the masker, as ``kept`` volumes × voxels. ``geometry`` is that of its mask."""
    precision = np.float32 if run.single else np.float64
    space, voxels = geometry.space, geometry.voxels
    values = np.empty((len(kept), len(voxels)), precision)
    if _only_masks_and_smooths(masker, space, run.space):
        # A volume at a time, which is several times faster than the masker and needs less memory.
        fwhm = masker.smoothing_fwhm
        blur = PlainGaussian(space.shape, voxels, fwhm, space.voxel_size) if fwhm else None
        for index, row in zip(kept, values, strict=True):
            volume: Floats = _checked_volume(run, index, voxels).astype(precision, copy=False)
            row[:] = blur(volume) if blur else volume.take(voxels, mode="clip")
        return values
    volumes = np.empty((len(run), run.space.size), precision)
    for index, row in enumerate(volumes):
        row[:] = _checked_volume(run, index, whole.voxels) if index in kept else run.volume(index)
    with refusals_as_input_errors():
        sample_mask = kept if len(kept) < len(run) else None
        masker = copy(masker).set_params(standardize=None)  # a surface's masker keeps its input
        series = masker.transform(whole.image(volumes), sample_mask=sample_mask)
    values[:, geometry.in_maskers_order()] = series
    return values
