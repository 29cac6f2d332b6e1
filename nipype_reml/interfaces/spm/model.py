"""Our nodes of ``nipype.interfaces.spm.model``. Any other name in this module is Nipype's."""

import json
import math
import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from nipype.interfaces.spm import base as nipype_base
from nipype.interfaces.spm import model as nipype_model

from nipype_reml.design.inputs.runs import checked_tr
from nipype_reml.design.inputs.sessions import parse_sessions, with_scans
from nipype_reml.design.spm import Microtime, kernels_of
from nipype_reml.engine.arguments.numbers import real_number, whole_number
from nipype_reml.errors import InputError, Unsupported, listed, log
from nipype_reml.interfaces.replacement import (
    VersionedSpec,
    chosen_noise,
    given,
    node_names,
    noise_trait,
    threads_trait,
)
from nipype_reml.interfaces.specs import defined_values
from nipype_reml.interfaces.spm.base import (
    MATLAB_INPUTS,
    SpmReplacement,
    nipype_attribute,
    run_in_spm,
)
from nipype_reml.io.stored.mat_file import is_from_matlab
from nipype_reml.stages.definition.docstrings import fill_docstring
from nipype_reml.stages.replacements.fitting import DEFAULT_NOISE
from nipype_reml.stages.replacements.spm_file import read_model
from nipype_reml.stages.replacements.spm_group import checked_images
from nipype_reml.stages.replacements.spm_model import (
    estimate,
    estimate_contrasts,
    specify,
    specify_group,
)
from nipype_reml.stages.replacements.spm_threshold import HeightKind, Thresholds, threshold

__all__ = node_names(nipype_model)

_MASK_THRESHOLD = 0.8  # SPM's default
_NO_NORMALISATION = 1
_CLASSICAL = {"Classical": 1}
_MATLAB_TRAITS = set(nipype_base.SPMCommandInputSpec().copyable_trait_names())
# The part of their docstrings that the two t-test designs share.
_GROUP_INPUTS = """\
covariates : list of dict, optional
    Each has a ``name``, and a ``vector`` with a value for each image. Its ``centering`` is 1 to
    subtract the mean (the default) or 5 to leave the values as they are. With two samples,
    ``centering`` 2 subtracts each group's mean, and ``interaction`` 2 gives each group its own
    slope. Other codes are handed to SPM.
explicit_mask_file : path-like, optional
    Fit only the voxels in this mask, which may be on any grid.
use_implicit_threshold : bool, optional
    Whether a zero in an integer image is missing data, as a NaN always is. The default is True.
    A voxel with missing data in any image is not fitted.
threshold_mask_absolute : float, optional
    Fit only the voxels that are above this value in every image.
threshold_mask_relative : float, optional
    Fit only the voxels that, in every image, are above this fraction of its global value.
global_normalization : {1, 2, 3}, optional
    1, the default, is no normalisation. Proportional scaling (2) and ANCOVA (3) are handed to
    SPM.
global_calc_values : list of float, optional
    Your own global value for each image. With ``threshold_mask_relative`` the request is handed
    to SPM. Otherwise it has no effect without a normalisation.
global_calc_omit, global_calc_mean, no_grand_mean_scaling, threshold_mask_none : bool, optional
    No effect without a normalisation, as in SPM.
spm_mat_dir : path-like, optional
    The folder in which to write ``SPM.mat``. The default is the working folder."""


def __getattr__(name: str) -> Any:
    return nipype_attribute(nipype_model, name, __name__)


def _as_json(value: Any) -> Any:
    """Convert an array, a Bunch or a path to a value that JSON can hold."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return dict(value.items()) if hasattr(value, "items") else str(value)


def _request(node: SpmReplacement) -> dict[str, Any]:
    """A design node's name and inputs, from which SPM can make the same design later."""
    inputs = defined_values(node.inputs)
    for name in ("spm_mat_dir", *_MATLAB_TRAITS):
        inputs.pop(name, None)
    inputs = json.loads(json.dumps(inputs, default=_as_json))
    return {"node": node._nipype_node.__name__, "inputs": inputs}


def _flags(inputs: Any, *known: str) -> dict[str, Any]:
    flags = dict(given(inputs.flags, {}))
    unknown = [name for name in flags if name not in known]
    if unknown:
        raise Unsupported(f"flags: {listed(unknown)} is not supported")
    return flags


def _threshold(value: Any, name: str) -> float | None:
    """A masking threshold as a number; None for minus infinity, which masks nothing."""
    if value == -math.inf or str(value).lower() == "-inf":
        return None
    return real_number(value, name)


def _mask_threshold(inputs: Any) -> float | None:
    """The masking threshold, from ``mask_threshold`` or the flag ``mthresh``.

    Nipype passes ``mask_threshold`` to SPM only beside ``mask_image``, and else ``mthresh``.
    """
    flags = _flags(inputs, "mthresh")
    is_set = inputs.mask_threshold != "-Inf"
    if given(inputs.mask_image):
        if flags:
            log.warning("flags: mthresh has no effect when mask_image is given, as in Nipype")
        return _threshold(inputs.mask_threshold, "mask_threshold")
    if flags and is_set:
        raise InputError(
            "mask_threshold and the flag mthresh are one setting under two names. Give only "
            "one of them"
        )
    if is_set:
        return _threshold(inputs.mask_threshold, "mask_threshold")
    return _threshold(flags.get("mthresh", _MASK_THRESHOLD), "mthresh")


def _timing(inputs: Any) -> Microtime:
    tr = checked_tr(inputs.interscan_interval, "interscan_interval")
    n_bins = given(inputs.microtime_resolution, Microtime.n_bins)
    sampled_bin = whole_number(
        given(inputs.microtime_onset, Microtime.sampled_bin), "microtime_onset"
    )
    if not 1 <= sampled_bin <= n_bins:
        raise InputError(
            "microtime_onset must be the number of a bin, from 1 to the microtime_resolution "
            f"({n_bins}), not {sampled_bin}"
        )
    seconds_per_unit = tr if inputs.timing_units == "scans" else 1.0
    return Microtime(tr, seconds_per_unit, n_bins, sampled_bin)


class Level1DesignInputSpec(VersionedSpec, nipype_model.Level1DesignInputSpec):
    noise = noise_trait()


@fill_docstring(matlab=MATLAB_INPUTS)
class Level1Design(SpmReplacement):
    """Build SPM's first-level design matrix from ``session_info``.

    For the conventions, and what differs from SPM, see docs/fsl-spm-reference.md.

    Parameters
    ----------
    session_info : list of dict
        The scans, conditions, parametric modulations, confounds and high-pass cutoff of each
        session, from Nipype's `SpecifyModel` or ``SpecifySPMModel``.
    interscan_interval : float
        The repetition time in seconds.
    timing_units : {"secs", "scans"}
        The unit of the onsets and durations.
    bases : dict
        The basis set. ``{"hrf": {"derivs": [0, 0]}}`` is the canonical haemodynamic response;
        ``[1, 0]`` adds its time derivative, and ``[1, 1]`` its dispersion derivative too. "fir",
        "fourier", "fourier_han" and "gamma" each take a ``length`` in seconds and an ``order``.
    microtime_resolution : int, optional
        The number of time bins in each scan, in which the regressors are built. The default is 16.
    microtime_onset : float, optional
        The number of the bin, from 1, at which the regressors are sampled. The default is 8.
    model_serial_correlations : {"AR(1)", "FAST", "none"}, optional
        "none" fits by ordinary least squares. The other two leave the choice to ``noise``.
    noise : str, optional
        The noise model: "ols", or any ``noise`` of `nipype_reml.fit`. The default is "auto". See
        docs/noise.md.
    global_intensity_normalization : {"none", "scaling"}, optional
        "scaling" scales each volume to a global value of 100. By default each session is scaled as
        a whole, to a mean global value of 100.
    mask_image : path-like, optional
        Fit only the voxels in this mask, which may be on any grid.
    mask_threshold : float or "-Inf", default="-Inf"
        What a voxel must exceed in every volume to be fitted. Without ``mask_image`` it is a
        fraction of the global value, and the default stands for SPM's 0.8. With ``mask_image`` it
        is a value of the scaled data, and the default is no threshold.
    flags : dict, optional
        ``{"mthresh": fraction}`` is another way to give that fraction, without ``mask_image``. Any
        other key is handed to SPM.
    volterra_expansion_order : {1, 2}, optional
        1, the default, has no Volterra interactions. 2 is handed to SPM.
    factor_info : list of dict, optional
        A factorial design, which is handed to SPM. `EstimateContrast` can test the same effects
        without it.
    spm_mat_dir : path-like, optional
        The folder in which to write ``SPM.mat``. The default is the working folder.
    {matlab}

    Returns
    -------
    spm_mat_file : str
        The ``SPM.mat`` with the design, for `EstimateModel`.

    See Also
    --------
    nipype.interfaces.spm.model.Level1Design : The interface that this one replaces.
    """

    input_spec = Level1DesignInputSpec
    output_spec = nipype_model.Level1DesignOutputSpec
    _nipype_node = nipype_model.Level1Design

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.volterra_expansion_order, 1) != 1:
            raise Unsupported("volterra_expansion_order=2 is not supported")
        if given(inputs.factor_info):
            raise Unsupported(
                "factor_info is not supported. EstimateContrast can test the same effects"
            )
        timing = _timing(inputs)
        is_white = given(inputs.model_serial_correlations) == "none"
        noise = chosen_noise(inputs.noise, is_white, "model_serial_correlations='none'")
        mask = given(inputs.mask_image)
        return specify(
            parse_sessions(with_scans(inputs.session_info, os.path.abspath)),
            kernels_of(inputs.bases, timing.step),
            timing,
            noise or DEFAULT_NOISE,
            _request(self),
            Path(folder, given(inputs.spm_mat_dir, ".")),
            scales_volumes=given(inputs.global_intensity_normalization) == "scaling",
            mask=mask and os.path.abspath(mask),
            threshold=_mask_threshold(inputs),
        )


class _GroupDesign(SpmReplacement):
    """The base of the second-level designs."""

    output_spec = nipype_model.FactorialDesignOutputSpec

    def _specify(
        self, folder: str, groups: list[list[str]], has_unequal_variances: bool
    ) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.global_normalization, _NO_NORMALISATION) != _NO_NORMALISATION:
            raise Unsupported("global_normalization is not supported")
        relative = given(inputs.threshold_mask_relative)
        if relative is not None and given(inputs.global_calc_values):
            raise Unsupported("threshold_mask_relative is not supported with global_calc_values")
        mask = given(inputs.explicit_mask_file)
        absolute_groups = [list(map(os.path.abspath, files)) for files in groups]
        images = checked_images(
            absolute_groups,
            has_unequal_variances=has_unequal_variances,
            mask=os.path.abspath(mask) if mask else None,
            threshold=given(inputs.threshold_mask_absolute, relative),
            is_relative=relative is not None,
            zero_is_missing=given(inputs.use_implicit_threshold, True),
        )
        out_dir = Path(folder, given(inputs.spm_mat_dir, "."))
        return specify_group(images, given(inputs.covariates, []), _request(self), out_dir)


class OneSampleTTestDesignInputSpec(VersionedSpec, nipype_model.OneSampleTTestDesignInputSpec):
    pass


@fill_docstring(matlab=MATLAB_INPUTS, group=_GROUP_INPUTS)
class OneSampleTTestDesign(_GroupDesign):
    """Build SPM's second-level design matrix for a one-sample t test.

    Its columns are ``mean`` and any covariates. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    in_files : list of path-like
        Each subject's contrast image, of one volume.
    {group}
    {matlab}

    Returns
    -------
    spm_mat_file : str
        The ``SPM.mat`` with the design, for `EstimateModel`.

    See Also
    --------
    nipype.interfaces.spm.model.OneSampleTTestDesign : The interface that this one replaces.
    """

    input_spec = OneSampleTTestDesignInputSpec
    _nipype_node = nipype_model.OneSampleTTestDesign

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        return self._specify(folder, [self.inputs.in_files], has_unequal_variances=False)


class TwoSampleTTestDesignInputSpec(VersionedSpec, nipype_model.TwoSampleTTestDesignInputSpec):
    pass


@fill_docstring(matlab=MATLAB_INPUTS, group=_GROUP_INPUTS)
class TwoSampleTTestDesign(_GroupDesign):
    """Build SPM's second-level design matrix for a two-sample t test.

    Its columns are ``Group_{1}``, ``Group_{2}`` and any covariates. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    group1_files, group2_files : list of path-like
        The contrast image, of one volume, of each subject in that group.
    unequal_variance : bool, optional
        Whether the groups may differ in variance. The default is True. As in SPM, one ratio of the
        variances is estimated for all voxels, so this is not Welch's test.
    dependent : bool, optional
        Whether the two groups' measurements are dependent. True is handed to SPM.
    {group}
    {matlab}

    Returns
    -------
    spm_mat_file : str
        The ``SPM.mat`` with the design, for `EstimateModel`.

    See Also
    --------
    nipype.interfaces.spm.model.TwoSampleTTestDesign : The interface that this one replaces.
    """

    input_spec = TwoSampleTTestDesignInputSpec
    _nipype_node = nipype_model.TwoSampleTTestDesign

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.dependent):
            raise Unsupported(
                "dependent=True is not supported. For paired data, use GroupFit with its input "
                "subjects"
            )
        groups = [inputs.group1_files, inputs.group2_files]
        return self._specify(folder, groups, given(inputs.unequal_variance, True))


class EstimateModelInputSpec(VersionedSpec, nipype_model.EstimateModelInputSpec):
    noise = noise_trait()
    num_threads = threads_trait()


@fill_docstring(matlab=MATLAB_INPUTS)
class EstimateModel(SpmReplacement):
    """Scale and mask the data as SPM does, and fit a first- or second-level design.

    The images are written beside ``spm_mat_file``, and are NaN where nothing was fitted. The first
    level's noise model is this package's. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    spm_mat_file : path-like
        The ``SPM.mat`` of `Level1Design`, `OneSampleTTestDesign` or `TwoSampleTTestDesign`. One
        that SPM itself wrote is handed to SPM.
    estimation_method : dict
        ``{"Classical": 1}``. Bayesian estimation is handed to SPM.
    noise : str, optional
        For a first level, a noise model to use in place of the one that `Level1Design` chose.
    write_residuals : bool, optional
        Also write the residuals, as an image for each volume.
    flags : dict, optional
        Its key ``write_residuals`` overrides that input. Any other key is handed to SPM.
    num_threads : int, default=1
        The number of threads.
    {matlab}

    Returns
    -------
    spm_mat_file : str
        The ``SPM.mat``, now with the fit, for `EstimateContrast`.
    beta_images : str or list of str
        The beta map of each column of the design matrix. The high-pass filter's cosines have none.
    residual_image : str
        The residual variance, ``ResMS.nii``.
    residual_images : str or list of str
        With ``write_residuals``, the prewhitened residuals of each volume.
    mask_image : str
        The mask of the voxels that were fitted.
    RPVimage : str
        The resels per voxel, a measure of the local smoothness of the residuals.
    labels, SDerror, ARcoef, Cbetas, SDbetas : str or list of str
        The results of Bayesian estimation. They exist only if the request was handed to SPM.
    con_images, spmT_images, ess_images, spmF_images : str or list of str
        The tests that ``factor_info`` defines. They exist only if the request was handed to SPM.

    See Also
    --------
    nipype.interfaces.spm.model.EstimateModel : The interface that this one replaces.
    """

    input_spec = EstimateModelInputSpec
    output_spec = nipype_model.EstimateModelOutputSpec
    _nipype_node = nipype_model.EstimateModel

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if list(inputs.estimation_method) != ["Classical"]:
            methods = listed(list(inputs.estimation_method)) or "nothing"
            raise Unsupported(f"estimation_method: only Classical is supported, not {methods}")
        flags = _flags(inputs, "write_residuals")
        with_residuals = bool(flags.get("write_residuals", given(inputs.write_residuals)))
        path = Path(folder, inputs.spm_mat_file)
        return estimate(path, given(inputs.noise), with_residuals, inputs.num_threads)

    def _write_with_spm(self, folder: str, reason: str) -> dict[str, Any]:
        """SPM cannot read our ``SPM.mat``, so it first repeats the steps that made that file."""
        path = Path(folder, self.inputs.spm_mat_file)
        if is_from_matlab(path):
            return super()._write_with_spm(folder, reason)
        model = read_model(path)
        if "request" not in model.settings:
            raise InputError(
                f"{reason}. That needs SPM, which cannot use this SPM.mat from an earlier release. "
                "Run Level1Design again"
            )
        request = model.settings["request"]
        inputs = defined_values(self.inputs)
        matlab_inputs = {name: inputs[name] for name in _MATLAB_TRAITS & inputs.keys()}
        # Move our SPM.mat aside, and restore it if SPM fails.
        with TemporaryDirectory(dir=path.parent) as backup_folder:
            backup = path.replace(Path(backup_folder, path.name))
            try:
                design_node = getattr(nipype_model, request["node"])
                run_in_spm(design_node, request["inputs"] | matlab_inputs, path.parent, reason)
                if model.is_fitted and "Classical" not in self.inputs.estimation_method:
                    classical = {"spm_mat_file": path, "estimation_method": _CLASSICAL}
                    run_in_spm(self._nipype_node, classical | matlab_inputs, path.parent, reason)
                return super()._write_with_spm(folder, reason)
            except BaseException:
                backup.replace(path)
                raise


class EstimateContrastInputSpec(VersionedSpec, nipype_model.EstimateContrastInputSpec):
    num_threads = threads_trait()


@fill_docstring(matlab=MATLAB_INPUTS)
class EstimateContrast(SpmReplacement):
    """Test t and F contrasts on the fit of `EstimateModel`, at either level.

    The images are written beside ``spm_mat_file``, and numbered from 1 in the order of the
    contrasts. They replace those of an earlier call in that folder. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    spm_mat_file : path-like
        The ``SPM.mat`` of `EstimateModel`. One that SPM itself wrote is handed to SPM.
    contrasts : list of tuple
        Each is ``(name, "T", conditions, weights)``, optionally followed by a weight for each
        session; or ``(name, "F", t_contrasts)``. As in SPM, a condition's weight goes to every
        session, so the contrast is their sum.
    beta_images, residual_image : path-like or list of path-like
        That output of `EstimateModel`. Nipype requires it, but it is not read, because
        ``spm_mat_file`` holds its values.
    use_derivs : bool, optional
        Name a first level's columns with their basis function, as in ``face*bf(2)``, so that
        derivatives can be weighted. By default a condition's name means its first basis function.
    group_contrast : bool, optional
        Name columns by their whole labels. A second level does that without this input.
    num_threads : int, default=1
        The number of threads.
    {matlab}

    Returns
    -------
    con_images : str or list of str
        The estimate of each t contrast. As in Nipype, the list also includes ``ess_images``.
    spmT_images : str or list of str
        The t map of each t contrast. As in Nipype, the list also includes ``spmF_images``.
    ess_images : str or list of str
        The extra sum of squares of each F contrast.
    spmF_images : str or list of str
        The F map of each F contrast.
    spm_mat_file : str
        The ``SPM.mat``, now with the contrasts, for `Threshold`.

    See Also
    --------
    nipype.interfaces.spm.model.EstimateContrast : The interface that this one replaces.
    """

    input_spec = EstimateContrastInputSpec
    output_spec = nipype_model.EstimateContrastOutputSpec
    _nipype_node = nipype_model.EstimateContrast

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        return estimate_contrasts(
            Path(folder, inputs.spm_mat_file),
            inputs.contrasts,
            given(inputs.use_derivs, False),
            given(inputs.group_contrast, False),
            inputs.num_threads,
        )


def _probability(value: float, name: str) -> float:
    if not 0 < value < 1:
        raise InputError(
            f"{name} is a probability here, so it must lie between 0 and 1, not {value:g}"
        )
    return value


def _height_kind(inputs: Any) -> HeightKind:
    """What ``height_threshold`` means. As in Nipype, a correction overrides its stated type."""
    if inputs.use_fwe_correction and inputs.use_vox_fdr_correction:
        raise InputError("use_vox_fdr_correction needs use_fwe_correction=False")
    if not (inputs.use_fwe_correction or inputs.use_vox_fdr_correction):
        return inputs.height_threshold_type
    correction = "use_fwe_correction" if inputs.use_fwe_correction else "use_vox_fdr_correction"
    if inputs.height_threshold_type == "stat":
        conflict = f"height_threshold_type='stat' needs {correction}=False"
        if inputs.height_threshold >= 1:
            raise InputError(conflict)
        log.warning(
            "%s. As in Nipype, %g is taken as a corrected p", conflict, inputs.height_threshold
        )
    return "fwe" if inputs.use_fwe_correction else "fdr"


class ThresholdInputSpec(VersionedSpec, nipype_model.ThresholdInputSpec):
    pass


@fill_docstring(matlab=MATLAB_INPUTS)
class Threshold(SpmReplacement):
    """Threshold a t or F map at either level, by random field theory as in SPM.

    By default a voxel must pass a family-wise error (FWE) rate of 0.05, and the size of its cluster
    a false discovery rate (FDR) of 0.05. Only the upper tail is tested. For where random field
    theory is liberal, see docs/fsl-spm-reference.md.

    Parameters
    ----------
    spm_mat_file : path-like
        The ``SPM.mat`` of `EstimateContrast`. One that SPM itself wrote is handed to SPM.
    stat_image : path-like
        The ``spmT`` or ``spmF`` image to threshold.
    contrast_index : int
        The number of that image's contrast, counting from 1.
    height_threshold : float, default=0.05
        The threshold for voxels. It is an FWE p, an FDR q, an uncorrected p or a value of the
        statistic, as the next three inputs say.
    use_fwe_correction : bool, default=True
        ``height_threshold`` is a voxelwise FWE p: by random field theory, or by Bonferroni where
        that gives a lower threshold.
    use_vox_fdr_correction : bool, default=False
        ``height_threshold`` is a voxelwise FDR q. This needs ``use_fwe_correction=False``.
    height_threshold_type : {"p-value", "stat"}, default="p-value"
        With neither correction, whether ``height_threshold`` is an uncorrected p or a value of t or
        F.
    extent_threshold : int, default=0
        Keep only clusters with more voxels than this. Voxels that share a face or an edge are in
        the same cluster.
    use_topo_fdr : bool, default=True
        Keep only the clusters whose size passes an FDR over the clusters.
    extent_fdr_p_threshold : float, default=0.05
        The q of that FDR.
    force_activation : bool, default=False
        If no cluster passes, keep the one with the largest sum of the statistic, with a warning.
    {matlab}

    Returns
    -------
    thresholded_map : str
        The statistic in the clusters that pass, and NaN elsewhere. If none passes, it is all zero.
    n_clusters : int
        The number of clusters in that map.
    pre_topo_fdr_map : str
        The map after the threshold for voxels, before any cluster is removed.
    pre_topo_n_clusters : int
        The number of clusters in that map.
    cluster_forming_thr : float
        The threshold for voxels, as a value of t or F.
    activation_forced : bool
        Whether ``force_activation`` kept a cluster that did not pass.

    See Also
    --------
    nipype.interfaces.spm.model.Threshold : The interface that this one replaces.
    """

    input_spec = ThresholdInputSpec
    output_spec = nipype_model.ThresholdOutputSpec
    _nipype_node = nipype_model.Threshold

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        kind = _height_kind(inputs)
        height = real_number(inputs.height_threshold, "height_threshold")
        if kind != "stat":
            _probability(height, "height_threshold")
        cluster_fdr = None
        if inputs.use_topo_fdr:
            cluster_fdr = _probability(inputs.extent_fdr_p_threshold, "extent_fdr_p_threshold")
        wanted = Thresholds(
            height, kind, inputs.extent_threshold, cluster_fdr, inputs.force_activation
        )
        path = Path(folder, inputs.spm_mat_file)
        return threshold(path, inputs.stat_image, inputs.contrast_index, wanted, folder)
