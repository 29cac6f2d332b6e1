"""The methods' paragraphs on the first level and on the software, from the subjects' sidecars."""

import platform
import re
from collections.abc import Iterator
from importlib.metadata import version

from nipype_reml import __version__
from nipype_reml.bids.group.plan import GroupFitPlan
from nipype_reml.bids.outputs.methods_paragraph import preparation_methods, shift_methods
from nipype_reml.bids.outputs.provenance import Settings
from nipype_reml.design.drift import Drift
from nipype_reml.errors import listed
from nipype_reml.report.citations import cite

_CHECKSUM = re.compile(r" \([0-9a-f]{8}\)$")
_RESPONSES = {
    "spm": f"SPM's canonical haemodynamic response{cite('Friston1998')}",
    "glover": f"Glover's haemodynamic response{cite('Glover1999')}",
}
_DERIVATIVES = {1: " and its time derivative", 2: " and its time and dispersion derivatives"}
_CONFOUNDS = {
    "motion6": "the six motion parameters",
    "motion12": "the six motion parameters and their derivatives",
    "motion24": "the six motion parameters, their derivatives, and the squares of both",
    "wm_csf": "the mean signals of white matter and CSF",
    "global": "the global signal",
    "acompcor": f"anatomical CompCor components{cite('Behzadi2007')}",
}
_NOISE_MODELS = {
    "arma11": (
        "an ARMA(1,1) model of each voxel's noise, as in AFNI's 3dREMLfit" + cite("Cox1996")
    ),
    "auto": (
        "a model of each voxel's noise spectrum that allows for unequal runs and noisy volumes, "
        f"with standard errors corrected for its uncertainty{cite('Kenward1997')}"
    ),
}


def _preprocessing(settings: Settings) -> Iterator[str]:
    program = settings.get("Preprocessing")
    if program:
        citation = cite("Esteban2019") if str(program).lower().startswith("fmriprep") else ""
        yield f"The data had been preprocessed by {program}{citation}."


def _describe_response(hrf: object) -> str:
    family, *derivatives = str(hrf).lower().split("+")
    family = family.strip()
    if family in _RESPONSES:
        return _RESPONSES[family] + _DERIVATIVES.get(len(derivatives), "")
    return f"the response function {hrf}"


def _nuisance_regressors(settings: Settings) -> list[str]:
    regressors = ["a constant"]
    for name in settings.get("Confounds") or ():
        if name != "none":
            regressors.append(_CONFOUNDS.get(name, name))
    if settings.get("ExtraConfounds"):
        regressors.append(f"the regressors in {listed(settings['ExtraConfounds'])}")
    if settings.get("Drift"):
        drift = Drift(settings["Drift"], settings.get("HighPassHz") or 1)
        regressors += drift.description()
    return regressors


def _regressors(settings: Settings) -> Iterator[str]:
    if settings.get("Model"):
        yield f"The first-level design followed the BIDS Stats Model {settings['Model']}."
    elif settings.get("HRF"):
        response = _describe_response(settings["HRF"])
        yield f"At the first level, each condition was modelled with {response}."
    if settings.get("Modulators"):
        modulators = ", ".join(settings["Modulators"])
        yield f"The parametric modulators ({modulators}) were centred in each run."
    yield from shift_methods(settings.get("ShiftOnsets"))
    yield f"Each run had its own nuisance regressors: {'; '.join(_nuisance_regressors(settings))}."


def _censoring(settings: Settings) -> Iterator[str]:
    n_dummies = settings.get("DummyScans")
    threshold = settings.get("FDThresholdMM")
    censored = []
    if n_dummies is None:
        censored.append("any that were marked as non-steady-state")
    elif n_dummies:
        censored.append(f"the first {n_dummies} of each run")
    if threshold:
        censored.append(
            f"those with a framewise displacement{cite('Power2012')} above {threshold:g} mm"
        )
    if censored:
        yield f"These volumes were censored: {', and '.join(censored)}."


def _estimation(settings: Settings) -> Iterator[str]:
    options = dict(settings.get("Noise") or {})
    name = options.pop("noise", "arma11")
    noise = _NOISE_MODELS.get(name, f"the noise model {name}")
    yield f"The model was fitted by generalised least squares, with prewhitening by {noise}."
    if options:
        values = ", ".join(f"{key} = {value}" for key, value in options.items())
        yield f"Its options were {values}."
    elif name == "arma11":
        yield f"The noise was estimated by restricted maximum likelihood{cite('Patterson1971')}."
    if settings.get("RunByRun"):
        yield "Each run was fitted alone, and a subject's runs were combined by fixed effects."


def first_level_methods(fit: GroupFitPlan) -> str:
    """How the maps that a group model pools were made."""
    recorded = [subject_map.settings for subject_map in fit.model.maps if subject_map.settings]
    if not recorded:
        return "The subjects' maps do not record how they were made."
    # The plan has refused maps whose settings differ in anything that is said here.
    settings = recorded[0]
    masks = [_CHECKSUM.sub("", str(mask)) for mask in settings.get("Mask") or ()]
    smoothing = settings.get("SmoothingFWHM")
    is_scaled = bool(settings.get("Scale"))
    sentences = [
        *_preprocessing(settings),
        *preparation_methods(smoothing, masks, is_scaled, fit.geometry.space),
        *_regressors(settings),
        *_censoring(settings),
        *_estimation(settings),
    ]
    return " ".join(sentences)


def software_methods(fit: GroupFitPlan) -> str:
    """The versions of nipype-reml at both levels, and of the libraries at this one."""
    versions = set()
    for subject_map in fit.model.maps:
        versions.add(str(subject_map.sidecar.get("SoftwareVersion") or "of an unknown version"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "NiBabel"))
    return (
        f"The data were organised as BIDS{cite('Gorgolewski2016')}. The first level was fitted "
        f"with nipype-reml {listed(sorted(versions))}, and the second with nipype-reml "
        f"{__version__} (Python {platform.python_version()}, {libraries})."
    )
