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
        raise InputError(f"it has {counted(len(session.scans), 'scan')}. Give one 4-D file")
    session.require_length(len(open_dataset(session.scans)))
    if session.cutoff is None:
        raise InputError("it lacks hpf")
    names = []
    for condition in session.conditions:
        if condition.modulators or condition.time_order:
            raise InputError(
                f"{condition.name!r} has a pmod or a tmod, which FSL's designs lack. "
                "Add a condition with those values as its amplitudes"
            )
        names += [condition.name, *([f"{condition.name}TD"] if has_derivatives else [])]
    names += [regressor.name for regressor in session.regressors]
    if unsafe := [name for name in names if os.sep in name]:
        raise InputError(f"{unsafe[0]!r} cannot be part of the name of an EV's file")
    return names


def _check_contrasts(values: list[Any], names: list[str]) -> None:
    contrasts = parse_tuples(values, names)
    t_names = [contrast.name for contrast in contrasts if contrast.test == "t"]
    for contrast in contrasts:
        if not contrast.name.isprintable():
            raise InputError(f"contrast {contrast.name!r}: its name has an unprintable character")
        require_no_session_weights(contrast, "FSL fits each run alone")
        if unlisted := [row.name for row in contrast.rows if row.name not in t_names]:
            raise InputError(
                f"contrast {contrast.name!r}: its row {unlisted[0]!r} must be among the contrasts"
            )


def _check_orthogonalization(requests: dict[int, dict[int, Any]], n_evs: int) -> None:
    for ev, others in requests.items():
        wanted = [other for other, is_on in others.items() if is_on and other]
        if wanted and not all(1 <= number <= n_evs for number in (ev, *wanted)):
            raise InputError(f"orthogonalization of EV {ev} to {wanted}: the EVs are 1 to {n_evs}")


class Level1DesignInputSpec(VersionedSpec, nipype_model.Level1DesignInputSpec):
    pass


class Level1Design(nipype_model.Level1Design):
    """Write FEAT's ``.fsf`` and EV files for each run, as Nipype's interface does.

    It first refuses what Nipype's drops in silence, such as a contrast's unknown condition.
    """

    input_spec = Level1DesignInputSpec

    def _run_interface(self, runtime: Any) -> Any:
        inputs = self.inputs
        checked_tr(inputs.interscan_interval, "interscan_interval")
        if len(inputs.bases) != 1 or "custom" in inputs.bases:
            raise InputError(f"bases must be one of dgamma, gamma and none, not {inputs.bases}")
        ((basis, settings),) = inputs.bases.items()
        if basis == "none" and settings != {}:
            raise InputError("bases: none takes no settings. Write {'none': {}}")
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
            raise InputError("args is not supported: no program of FSL's is run")
        return super()._run_interface(runtime)


class FEATModelInputSpec(VersionedSpec, nipype_model.FEATModelInputSpec):
    pass


class FEATModel(_Program):
    """Make FSL's ``.mat``, ``.con`` and ``.fts`` files from an ``.fsf`` file."""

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
    """Fit FSL's design to a run, and write the folder of FSL 5.0.7 and later.

    ``noise`` chooses the noise model, by default ``auto``. ``autocorr_noestimate`` gives least
    squares. The traits that tune FILM's own estimator have no effect.
    """

    input_spec = FILMGLSInputSpec
    output_spec = nipype_model.FILMGLSOutputSpec507

    def __init__(self, **inputs: Any) -> None:
        inputs.setdefault("output_type", _default_output_type())
        super().__init__(**inputs)

    def _write(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        if given(inputs.autocorr_estimate_only):
            raise InputError("autocorr_estimate_only is not supported. Use REMLScan")
        if not given(inputs.design_file):
            raise InputError("FILMGLS needs design_file")
        for trait in ("output_pwdata", "full_data"):
            if given(getattr(inputs, trait)):
                log.warning("%s is idle: the prewhitened data and design are not written", trait)
        space = open_dataset(inputs.in_file).space
        wants_surface = given(inputs.mode) == "surface" or inputs.output_type == "GIFTI"
        if wants_surface and space.kind == "volume":
            raise InputError(f"{inputs.in_file} is a volume, but mode or output_type says surface")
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
