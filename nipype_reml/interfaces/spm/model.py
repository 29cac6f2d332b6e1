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
from nipype_reml.interfaces.spm.base import SpmReplacement, nipypes_own, run_in_spm
from nipype_reml.io.stored.mat_file import is_from_matlab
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
_HOW_SPM_STARTS = set(nipype_base.SPMCommandInputSpec().copyable_trait_names())


def __getattr__(name: str) -> Any:
    return nipypes_own(nipype_model, name, __name__)


def _as_json(value: Any) -> Any:
    """What JSON can hold of an array, a Bunch or a path."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return dict(value.items()) if hasattr(value, "items") else str(value)


def _request(node: SpmReplacement) -> dict[str, Any]:
    """A design node's name and inputs, from which SPM can make the same design later."""
    inputs = defined_values(node.inputs)
    for name in ("spm_mat_dir", *_HOW_SPM_STARTS):
        inputs.pop(name, None)
    inputs = json.loads(json.dumps(inputs, default=_as_json))
    return {"node": node._nipype_node.__name__, "inputs": inputs}


def _flags(inputs: Any, *known: str) -> dict[str, Any]:
    flags = dict(given(inputs.flags, {}))
    if unknown := [name for name in flags if name not in known]:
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
            log.warning("flags: mthresh has no effect beside mask_image, as in Nipype")
        return _threshold(inputs.mask_threshold, "mask_threshold")
    if flags and is_set:
        raise InputError("mask_threshold and the flag mthresh are one setting. Give one of them")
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
            f"microtime_onset is the number of a bin, from 1 to the microtime_resolution "
            f"({n_bins}), and not {sampled_bin}"
        )
    return Microtime(tr, tr if inputs.timing_units == "scans" else 1.0, n_bins, sampled_bin)


class Level1DesignInputSpec(VersionedSpec, nipype_model.Level1DesignInputSpec):
    noise = noise_trait()


class Level1Design(SpmReplacement):
    """Build SPM's design from ``session_info``.

    ``noise`` chooses the noise model. It is ``auto`` by default, and for the
    ``model_serial_correlations`` "AR(1)" and "FAST". "none" gives least squares.
    """

    input_spec = Level1DesignInputSpec
    output_spec = nipype_model.Level1DesignOutputSpec
    _nipype_node = nipype_model.Level1Design

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.volterra_expansion_order, 1) != 1:
            raise Unsupported("volterra_expansion_order=2 is not supported")
        if given(inputs.factor_info):
            raise Unsupported("factor_info is not supported. EstimateContrast can make its tests")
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
        images = checked_images(
            [[os.path.abspath(name) for name in files] for files in groups],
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


class OneSampleTTestDesign(_GroupDesign):
    """Build SPM's second-level design for one sample: the column ``mean``, and any covariates."""

    input_spec = OneSampleTTestDesignInputSpec
    _nipype_node = nipype_model.OneSampleTTestDesign

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        return self._specify(folder, [self.inputs.in_files], has_unequal_variances=False)


class TwoSampleTTestDesignInputSpec(VersionedSpec, nipype_model.TwoSampleTTestDesignInputSpec):
    pass


class TwoSampleTTestDesign(_GroupDesign):
    """Build SPM's second-level design for ``Group_{1}`` and ``Group_{2}``, with any covariates.

    As in SPM, the groups have unequal variances unless ``unequal_variance`` is False.
    """

    input_spec = TwoSampleTTestDesignInputSpec
    _nipype_node = nipype_model.TwoSampleTTestDesign

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.dependent):
            raise Unsupported("dependent=True is not supported. GroupFit takes subjects for that")
        groups = [inputs.group1_files, inputs.group2_files]
        return self._specify(folder, groups, given(inputs.unequal_variance, True))


class EstimateModelInputSpec(VersionedSpec, nipype_model.EstimateModelInputSpec):
    noise = noise_trait()
    num_threads = threads_trait()


class EstimateModel(SpmReplacement):
    """Scale and mask the data as SPM does, and fit a design of either level.

    ``noise`` replaces the noise model that was chosen in ``Level1Design``.
    """

    input_spec = EstimateModelInputSpec
    output_spec = nipype_model.EstimateModelOutputSpec
    _nipype_node = nipype_model.EstimateModel

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if list(inputs.estimation_method) != ["Classical"]:
            methods = listed(list(inputs.estimation_method)) or "nothing"
            raise Unsupported(f"estimation_method: only Classical is supported, and not {methods}")
        flags = _flags(inputs, "write_residuals")
        with_residuals = bool(flags.get("write_residuals", given(inputs.write_residuals)))
        path = Path(folder, inputs.spm_mat_file)
        return estimate(path, given(inputs.noise), with_residuals, inputs.num_threads)

    def _write_with_spm(self, folder: str, reason: str) -> dict[str, Any]:
        """SPM estimates its own files, so it first repeats the steps that made one of ours."""
        path = Path(folder, self.inputs.spm_mat_file)
        if is_from_matlab(path):
            return super()._write_with_spm(folder, reason)
        model = read_model(path)
        if "request" not in model.settings:
            raise InputError(f"{reason}. That needs SPM, and Level1Design to be run again")
        request = model.settings["request"]
        inputs = defined_values(self.inputs)
        how_spm_starts = {name: inputs[name] for name in _HOW_SPM_STARTS & inputs.keys()}
        # Our file waits in a folder of its own, and comes back if SPM fails.
        with TemporaryDirectory(dir=path.parent) as shelter:
            ours = path.replace(Path(shelter, path.name))
            try:
                design_node = getattr(nipype_model, request["node"])
                run_in_spm(design_node, request["inputs"] | how_spm_starts, path.parent, reason)
                if model.is_fitted and "Classical" not in self.inputs.estimation_method:
                    classical = {"spm_mat_file": path, "estimation_method": _CLASSICAL}
                    run_in_spm(self._nipype_node, classical | how_spm_starts, path.parent, reason)
                return super()._write_with_spm(folder, reason)
            except BaseException:
                ours.replace(path)
                raise


class EstimateContrastInputSpec(VersionedSpec, nipype_model.EstimateContrastInputSpec):
    num_threads = threads_trait()


class EstimateContrast(SpmReplacement):
    """Test contrasts on the fit of our ``EstimateModel``.

    ``beta_images`` and ``residual_image`` are not read, since ``spm_mat_file`` holds their values.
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
        raise InputError(f"{name} is a probability here, between 0 and 1, and not {value:g}")
    return value


def _height_kind(inputs: Any) -> HeightKind:
    """What ``height_threshold`` is. As in Nipype, a correction comes before its stated type."""
    if inputs.use_fwe_correction and inputs.use_vox_fdr_correction:
        raise InputError("use_vox_fdr_correction needs use_fwe_correction=False")
    if not (inputs.use_fwe_correction or inputs.use_vox_fdr_correction):
        return inputs.height_threshold_type
    correction = "use_fwe_correction" if inputs.use_fwe_correction else "use_vox_fdr_correction"
    if inputs.height_threshold_type == "stat":
        conflict = f"height_threshold_type='stat' needs {correction}=False"
        if inputs.height_threshold >= 1:
            raise InputError(conflict)
        log.warning("%s. As in Nipype, %g is a corrected p", conflict, inputs.height_threshold)
    return "fwe" if inputs.use_fwe_correction else "fdr"


class ThresholdInputSpec(VersionedSpec, nipype_model.ThresholdInputSpec):
    pass


class Threshold(SpmReplacement):
    """Threshold a map of t or F at either level, by random field theory as in SPM.

    By default a voxel must pass a family-wise p of 0.05, and its cluster's size a false discovery
    rate of 0.05.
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
