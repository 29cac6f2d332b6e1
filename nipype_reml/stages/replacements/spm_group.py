"""The subjects' images as SPM's second level fits them: masked, and weighted by their group.

By default two samples have unequal variances. One diagonal covariance then serves all voxels. ReML
estimates it from the voxels that respond, each divided by its residual deviation (Friston et al.
2002), and it is scaled to a mean variance of 1. The degrees of freedom stay those of the design.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.engine.glm.contrasts import Glt, prepare
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.noise.pooled.components import Likelihood, fit_components
from nipype_reml.engine.threads import Workers
from nipype_reml.errors import InputError, listed, log
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.spm_volumes import storage_of
from nipype_reml.io.masks import AS_IN_SPM, read_on_grid, require_overlap
from nipype_reml.stages.replacements.fitting import LEAST_SQUARES, fit_data
from nipype_reml.stages.replacements.spm_data import global_value, require_one_volume, scaled

_RESPONSE_P = 0.001  # of the F test of all the columns, for a voxel to count as responding
_MIN_VARIANCE_RATIO = 1e-8
_TYPICAL_VOXELS = 20_000  # at most, spread over the mask
# A t that is too large by this factor already adds half to a family-wise test's false positives.
_MAX_T_INFLATION = 1.03


@dataclass(frozen=True)
class GroupImages:
    """The images of a second-level model, and how to mask them. All fields are JSON values.

    Attributes
    ----------
    files : list of str
        An image of each subject, group after group.
    sizes : list of int
        The number of subjects in each group.
    has_unequal_variances : bool
    mask : str or None
        An image, on any grid, that is above zero where voxels may be fitted.
    thresholds : list of float, or None
        What a voxel must exceed in each image.
    zero_is_missing : bool
        Whether zero stands for NaN in images of integers.
    """

    files: Sequence[str]
    sizes: Sequence[int]
    has_unequal_variances: bool
    mask: str | None
    thresholds: Sequence[float] | None
    zero_is_missing: bool

    @property
    def membership(self) -> Floats:
        """Groups × subjects, of 0 and 1."""
        return np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)


def checked_images(
    groups: Sequence[Sequence[str]],
    *,
    has_unequal_variances: bool,
    mask: str | None,
    threshold: float | None,
    is_relative: bool,
    zero_is_missing: bool,
) -> GroupImages:
    """Check the files of each group. A relative ``threshold`` is a fraction of the global value."""
    files = [name for group in groups for name in group]
    repeated = [name for name, count in Counter(files).items() if count > 1]
    if repeated:
        log.warning("%s is listed more than once, and counts as several subjects", listed(repeated))
    for name in files:
        require_one_volume(name, "the subject's image")
    data = open_dataset(files)
    if mask:
        require_one_volume(mask, "explicit_mask_file")
    thresholds = None
    if threshold is not None and is_relative:
        thresholds = [threshold * global_value(data.volume(index)) for index in range(len(data))]
    elif threshold is not None:
        thresholds = [threshold] * len(data)
    sizes = [len(group) for group in groups]
    return GroupImages(files, sizes, has_unequal_variances, mask, thresholds, zero_is_missing)


def _analysis_mask(images: GroupImages, data: Dataset) -> Bools:
    """The voxels that every subject has, and in which the subjects differ."""
    mask = np.ones(data.space.size, bool)
    if images.mask:
        values = read_on_grid(images.mask, data.space, data.name, "explicit_mask_file", AS_IN_SPM)
        mask = values > 0
        require_overlap(images.mask, mask.astype(float), data.space)
    first_volume = data.volume(0)
    varies = np.zeros(data.space.size, bool)
    for index, name in enumerate(images.files):
        volume = data.volume(index)
        varies |= volume != first_volume
        mask &= np.isfinite(volume)
        if images.thresholds:
            mask &= volume > images.thresholds[index]
        storage = storage_of(name)
        if images.zero_is_missing and storage and storage.is_integer:
            mask &= volume != 0
        if not mask.any():
            raise InputError(
                f"{name}: no voxel is left to fit. This image is missing, or not above the "
                "threshold, in every voxel that remains after the mask and the images before it"
            )
    if not (mask & varies).any():
        raise InputError(f"{listed(images.files, 3)}: these images are the same in every voxel")
    return mask & varies


def _values_at(data: Dataset, voxels: Ints) -> Floats:
    """Subjects × voxels."""
    return np.array([data.volume(index)[voxels] for index in range(len(data))], float)


def _reml_variances(images: GroupImages, values: Floats, design: Design) -> Floats:
    """Each subject's variance, which is their group's, from ``values`` as subjects × voxels."""
    basis = design.bases[0].columns
    # ReML sees only the residuals, and a large effect would cost its sums their precision.
    residuals = values - basis @ np.linalg.lstsq(basis, values)[0]
    moment = residuals @ residuals.T / np.mean(residuals**2) / residuals.shape[1]
    components = [np.diag(members) for members in images.membership]
    likelihood = Likelihood(moment, basis, components, positive=True)
    variances = fit_components(likelihood) @ images.membership
    if variances.min() < _MIN_VARIANCE_RATIO * variances.max():
        raise InputError(
            "the images of one group do not differ from each other, so its variance is zero"
        )
    return variances / variances.mean()


def _warn_of_inflated_t(sizes: Ints, used: Floats, typical: Floats) -> None:
    """Warn if the two variances that are ``used`` do not suit the ``typical`` voxel.

    SPM's estimate is biased: noise alone makes a voxel respond where a group happens to vary
    little, and dividing by the voxel's own deviation draws the two variances together.
    """
    dofs = sizes - 1
    expected_scale = (dofs * typical / used).sum() / dofs.sum()
    # The variance of the difference between the groups' means: as it is, and as it is estimated.
    true_variance = (typical / sizes).sum()
    estimated_variance = expected_scale * (used / sizes).sum()
    inflation = np.sqrt(true_variance / estimated_variance)
    if inflation > _MAX_T_INFLATION:
        log.warning(
            "as in SPM, the groups' variances are estimated from the voxels that show an effect, "
            "where their ratio is %.2g. Over the whole mask it is %.2g, "
            "so the t statistic of the group difference is about %.0f%% too large. "
            "GroupFit estimates the variances in each voxel",
            used[0] / used[1],
            typical[0] / typical[1],
            100 * (inflation - 1),
        )


def _pooled_variances(images: GroupImages, data: Dataset, mask: Bools, design: Design) -> Floats:
    """Each subject's variance, by SPM's rule."""
    mapped = fit_data(data, mask, design, LEAST_SQUARES, jobs=1, with_residuals=False).mapped
    noisy = np.flatnonzero(mapped.fit.sigma > 0)
    if not len(noisy):
        raise InputError("the images do not differ within the groups, so their variances are zero")
    step = len(noisy) // _TYPICAL_VOXELS + 1
    sampled_voxels = mapped.voxels[noisy[::step]]
    typical = _reml_variances(images, _values_at(data, sampled_voxels), design)
    all_columns = prepare(Glt("", np.eye(design.n_columns)), design, warn=False)
    omnibus_p = mapped.fit.statistics(all_columns, Workers(1)).f_p
    responding = np.flatnonzero(omnibus_p < _RESPONSE_P)
    if not len(responding):
        log.warning(
            "no voxel shows an effect at p < %g, "
            "so the groups' variances are estimated from the whole mask. SPM would stop here",
            _RESPONSE_P,
        )
        return typical
    standardised = _values_at(data, mapped.voxels[responding]) / mapped.fit.sigma[responding]
    variances = _reml_variances(images, standardised, design)
    one_of_each_group = [0, -1]
    sizes = np.array(images.sizes)
    _warn_of_inflated_t(sizes, variances[one_of_each_group], typical[one_of_each_group])
    return variances


def weighted_and_masked(images: GroupImages, design: Design) -> tuple[Dataset, Bools, Floats]:
    """The images, each divided by its standard deviation; the voxels to fit; and the variances."""
    data = open_dataset(images.files)
    if len(data) != len(images.files):
        raise InputError(
            f"{data.name} has changed since the design was made. Run the design node again"
        )
    data = replace(data, name=listed(images.files, 2))
    mask = _analysis_mask(images, data)
    variances: Floats = np.ones(len(data))
    if images.has_unequal_variances:
        variances = _pooled_variances(images, data, mask, design)
    return scaled(data, variances**-0.5), mask, variances
