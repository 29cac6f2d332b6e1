"""Our nodes of ``nipype.interfaces.fsl.model``. Any other name in this module is Nipype's."""

import os
from pathlib import Path
from typing import Any

from nipype.interfaces import fsl as nipype_fsl
from nipype.interfaces.base import traits
from nipype.interfaces.fsl import model as nipype_model

from nipype_reml.design.contrasts import parse_tuples, require_no_session_weights
from nipype_reml.design.inputs.runs import checked_tr
from nipype_reml.design.inputs.sessions import Session, parse_sessions
from nipype_reml.errors import InputError, about, counted, log
from nipype_reml.interfaces.fsl.base import FSL_VERSION
from nipype_reml.interfaces.replacement import (
    Replacement,
    VersionedSpec,
    chosen_noise,
    given,
    node_names,
    noise_trait,
    public_attribute,
    threads_trait,
)
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.stages.replacements.feat_model import feat_model
from nipype_reml.stages.replacements.film import FilmInputs, film
from nipype_reml.stages.replacements.fitting import DEFAULT_NOISE

__all__ = node_names(nipype_model)

_ENDINGS = {"NIFTI": ".nii", "NIFTI_GZ": ".nii.gz"}


def __getattr__(name: str) -> Any:
    return public_attribute(nipype_model, name, __name__)


def _column_names(session: Session, has_derivatives: bool) -> list[str]:
    """A session's column names, after refusing whatever the ``.fsf`` file would lose."""
    if len(session.scans) != 1:
        raise InputError(
            f"it has {counted(len(session.scans), 'scan')}, but FSL needs each run as one 4-D file"
        )
    session.require_length(len(open_dataset(session.scans)))
    if session.cutoff is None:
        raise InputError("it has no hpf, the cutoff of the high-pass filter in seconds")
    names = []
    for condition in session.conditions:
        if condition.modulators or condition.time_order:
            raise InputError(
                f"{condition.name!r} has a pmod or a tmod, but FSL's designs have no parametric "
                "modulation. Add a condition with those values as its amplitudes"
            )
        names.append(condition.name)
        if has_derivatives:
            names.append(f"{condition.name}TD")
    names += [regressor.name for regressor in session.regressors]
    unsafe = [name for name in names if os.sep in name]
    if unsafe:
        raise InputError(
            f"{unsafe[0]!r} contains {os.sep!r}, so it cannot be part of the name of an EV's "
            "file. Rename that condition or regressor"
        )
    return names


def _check_contrasts(values: list[Any], names: list[str]) -> None:
    contrasts = parse_tuples(values, names)
    t_names = [contrast.name for contrast in contrasts if contrast.test == "t"]
    for contrast in contrasts:
        if not contrast.name.isprintable():
            raise InputError(f"contrast {contrast.name!r}: its name has an unprintable character")
        require_no_session_weights(contrast, "FSL fits each run alone")
        unlisted = [row.name for row in contrast.rows if row.name not in t_names]
        if unlisted:
            raise InputError(
                f"contrast {contrast.name!r}: its row {unlisted[0]!r} must be among the contrasts. "
                "FSL builds an F test from T contrasts that are also listed on their own"
            )


def _check_orthogonalization(requests: dict[int, dict[int, Any]], n_evs: int) -> None:
    for ev, others in requests.items():
        wanted = [other for other, is_on in others.items() if is_on and other]
        if wanted and not all(1 <= number <= n_evs for number in (ev, *wanted)):
            raise InputError(
                f"orthogonalization: EV {ev} cannot be made orthogonal to {wanted}, because the "
                f"EVs are 1 to {n_evs}"
            )


class Level1DesignInputSpec(VersionedSpec, nipype_model.Level1DesignInputSpec):
    pass


class Level1Design(nipype_model.Level1Design):
    """Write FEAT's ``.fsf`` and EV files for each run, as Nipype's interface does.

    It first refuses what Nipype's interface would silently drop, such as an unknown condition in a
    contrast. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    session_info : list of dict
        The conditions, confounds and high-pass cutoff of each run, from Nipype's `SpecifyModel`.
        Each run must be one 4D file. ``pmod`` and ``tmod`` are refused: for a parametric
        modulation, add a condition with amplitudes.
    interscan_interval : float
        The repetition time in seconds.
    bases : dict
        The haemodynamic response: ``{"dgamma": {"derivs": False}}`` for the double gamma, the same
        with "gamma" for a single one, or ``{"none": {}}`` for no convolution. With ``derivs`` True,
        each condition gets a temporal derivative, such as ``faceTD``. "gamma" also takes
        ``gammasigma`` and ``gammadelay``, in seconds. "custom" is refused.
    model_serial_correlations : bool
        Whether to prewhiten. If it is False, `FILMGLS` fits by ordinary least squares.
    contrasts : list of tuple, optional
        Each is ``(name, "T", conditions, weights)``, or ``(name, "F", t_contrasts)`` with T
        contrasts that are also in this list. Session weights are refused.
    orthogonalization : dict, optional
        Which EVs to make orthogonal to which others, by their numbers from 1. For example,
        ``{3: {1: True}}`` makes the third EV orthogonal to the first.

    Returns
    -------
    fsf_files : str or list of str
        The FEAT setup file of each run, for `FEATModel`.
    ev_files : list
        For each run, the text file of each EV (explanatory variable, or regressor).

    See Also
    --------
    nipype.interfaces.fsl.model.Level1Design : The interface that this one replaces.
    """

    input_spec = Level1DesignInputSpec

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        checked_tr(inputs.interscan_interval, "interscan_interval")
        if len(inputs.bases) != 1 or "custom" in inputs.bases:
            raise InputError(f"bases must be one of dgamma, gamma and none, not {inputs.bases}")
        ((basis, settings),) = inputs.bases.items()
        if basis == "none" and settings != {}:
            raise InputError("bases: 'none' takes no settings. Write {'none': {}}")
        for number, session in enumerate(parse_sessions(inputs.session_info), 1):
            with about(f"session_info, session {number}"):
                names = _column_names(session, bool(settings.get("derivs")))
                _check_contrasts(given(inputs.contrasts, []), names)
                n_evs = len(session.conditions) + len(session.regressors)
                _check_orthogonalization(inputs.orthogonalization, n_evs)
        return super()._run_interface(runtime)

    def _create_ev_file(self, evfname: str, evinfo: list[list[float]]) -> None:
        """Write an EV at full precision. Nipype's six decimals would zero a squared rotation."""
        lines = [" ".join(repr(float(value)) for value in row) + "\n" for row in evinfo]
        with Transaction() as transaction:
            transaction.write(Path(evfname), "".join(lines).encode())


class _Program(Replacement):
    """The base of interfaces that replace one of FSL's programs. ``terminal_output`` is ignored."""

    _version = FSL_VERSION

    def __init__(self, terminal_output: str | None = None, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.terminal_output = terminal_output

    def _run_interface(self, runtime: Any) -> Any:
        if given(self.inputs.args):
            raise InputError("args is not supported, because no FSL program is run")
        return super()._run_interface(runtime)


class FEATModelInputSpec(VersionedSpec, nipype_model.FEATModelInputSpec):
    pass


class FEATModel(_Program):
    """Build FSL's design matrix and contrast files from an ``.fsf`` file.

    It does the work of FSL's ``feat_model`` for a first level. For the conventions and the limits,
    see docs/fsl-spm-reference.md.

    Parameters
    ----------
    fsf_file : path-like
        One run's FEAT setup file, from `Level1Design` or from FEAT itself.
    ev_files : list of path-like
        That run's EV files. Nipype requires this input, but the files that are read are those that
        ``fsf_file`` names.
    output_type, environ : optional
        No effect.
    args : str, optional
        It is refused, because no FSL program is run.

    Returns
    -------
    design_file : str
        The design matrix, as a ``.mat`` text file.
    con_file : str
        The t contrasts, as a ``.con`` file.
    fcon_file : str
        The F tests, as an ``.fts`` file, if there are any.
    design_image : str
        A picture of the design matrix.
    design_cov : str
        A picture of the absolute correlations between its columns.

    See Also
    --------
    nipype.interfaces.fsl.model.FEATModel : The interface that this one replaces.
    """

    input_spec = FEATModelInputSpec
    output_spec = nipype_model.FEATModelOutpuSpec

    def _write(self, folder: str) -> dict[str, Any]:
        return feat_model(self.inputs.fsf_file, out_dir=folder)


class FILMGLSInputSpec(VersionedSpec, nipype_model.FILMGLSInputSpec507):
    output_type = traits.Enum(*_ENDINGS, "GIFTI", desc="the format of volumes")
    noise = noise_trait()
    num_threads = threads_trait()


def _default_output_type() -> str:
    """FSL's output type if FSLOUTPUTTYPE is set, and else NIFTI_GZ.

    Without FSL, Nipype falls back to NIFTI, which is not the user's choice.
    """
    if "FSLOUTPUTTYPE" not in os.environ:
        return "NIFTI_GZ"
    return nipype_fsl.FSLCommand._output_type or os.environ["FSLOUTPUTTYPE"]


class FILMGLS(_Program):
    """Fit FSL's design matrix to one run with prewhitening, and test its contrasts.

    It writes the results folder of FSL 5.0.7 and later. The noise model is this package's, so the
    statistics differ from FILM's. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    in_file : path-like
        The run, as a 4D volume or a GIFTI time series. It is neither filtered nor scaled here.
    design_file : path-like
        The design matrix, from `FEATModel` or from FSL. A constant is added to it.
    tcon_file : path-like, optional
        The t contrasts, as a ``.con`` file.
    fcon_file : path-like, optional
        The F tests, as an ``.fts`` file. It needs ``tcon_file``.
    threshold : float, default=-1000.0
        Fit only the voxels whose mean is above this value, and that vary over time.
    noise : str, optional
        The noise model: "ols", or any ``noise`` of `nipype_reml.fit`. The default is
        "auto", or "ols" if the design was made with ``model_serial_correlations=False``. See
        docs/noise.md.
    autocorr_noestimate : bool, optional
        True fits by ordinary least squares. False prewhitens, whatever the design says.
    results_dir : path-like, default="results"
        The folder to write, relative to the working folder.
    output_type : {"NIFTI", "NIFTI_GZ", "GIFTI"}, optional
        The format of volumes. The default is FSLOUTPUTTYPE, or else "NIFTI_GZ". Surface data are
        always written as GIFTI.
    mode : {"volumetric", "surface"}, optional
        It is not needed, because ``in_file`` decides. "surface" is refused for a volume.
    num_threads : int, default=1
        The number of threads.
    smooth_autocorr, mask_size, brightness_threshold, surface : optional
        No effect. In FSL, a setting for smoothing the autocorrelations.
    fit_armodel, tukey_window, multitaper_product, use_pava : optional
        No effect. In FSL, a choice of how to estimate the autocorrelations.
    output_pwdata, full_data : bool, optional
        No effect, with a warning: the prewhitened data and design are not written.
    environ : dict, optional
        No effect.
    autocorr_estimate_only : bool, optional
        It is refused. `nipype_reml.interfaces.REMLScan` estimates the noise alone.
    args : str, optional
        It is refused, because no FSL program is run.

    Returns
    -------
    results_dir : str
        The folder that holds all the other outputs.
    param_estimates : str or list of str
        The beta map of each column of ``design_file``.
    copes, varcopes : str or list of str
        The estimate of each t contrast, and its variance. A contrast on an empty or collinear EV
        has maps of zeros, with a warning.
    tstats, zstats : str or list of str
        The t map and the z map of each t contrast.
    fstats, zfstats : str or list of str
        The F map and the z map of each F test.
    residual4d : str
        The prewhitened residual time series.
    sigmasquareds : str
        The variance of those residuals.
    dof_file : str
        A text file with the degrees of freedom. If the t contrasts differ in them, as under "auto",
        it holds the smallest.
    thresholdac : str
        The maps of this package's noise parameters, in place of FILM's autocorrelations. See
        docs/formats.md.
    logfile : str
        A text file with the noise model, what it found, and any warnings.

    See Also
    --------
    nipype.interfaces.fsl.model.FILMGLS : The interface that this one replaces.
    """

    input_spec = FILMGLSInputSpec
    output_spec = nipype_model.FILMGLSOutputSpec507

    def __init__(self, **inputs: Any) -> None:
        inputs.setdefault("output_type", _default_output_type())
        super().__init__(**inputs)

    def _write(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.autocorr_estimate_only):
            raise InputError(
                "autocorr_estimate_only is not supported. To estimate only the noise, use REMLScan"
            )
        if not given(inputs.design_file):
            raise InputError("FILMGLS needs design_file")
        for trait in ("output_pwdata", "full_data"):
            if given(getattr(inputs, trait)):
                log.warning(
                    "%s has no effect: the prewhitened data and design are not written", trait
                )
        space = open_dataset(inputs.in_file).space
        wants_surface = given(inputs.mode) == "surface" or inputs.output_type == "GIFTI"
        if wants_surface and space.kind == "volume":
            raise InputError(
                f"{inputs.in_file} is a volume, but mode='surface' or output_type='GIFTI' asks for "
                "a surface"
            )
        noise = chosen_noise(
            inputs.noise, given(inputs.autocorr_noestimate, False), "autocorr_noestimate"
        )
        if noise is None and inputs.autocorr_noestimate is False:
            noise = DEFAULT_NOISE  # whatever the design says
        request = FilmInputs(
            inputs.in_file,
            inputs.design_file,
            given(inputs.tcon_file),
            given(inputs.fcon_file),
            inputs.threshold,
            noise,
            _ENDINGS.get(inputs.output_type, ""),
            inputs.num_threads,
        )
        return film(request, Path(folder, inputs.results_dir))
