"""Check the arguments of `FirstLevelModel`. As in scikit-learn, that happens when it is fitted."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nipype_reml.engine.arguments.numbers import positive_number, real_number, whole_number
from nipype_reml.engine.noise.choice import NoiseChoice
from nipype_reml.engine.threads import default_jobs
from nipype_reml.errors import InputError, log

_SCALING_AXES = (0, 1, (0, 1))


@dataclass(frozen=True)
class Settings:
    """The model's checked arguments.

    ``noise`` holds keywords of `nipype_reml.fit`. ``scaling_axis`` is None for no scaling.
    """

    tr: float | None
    smoothing: float | None
    scaling_axis: Any
    standardize: str | None
    noise: dict[str, Any]
    jobs: int


def _noise_keywords(name: Any) -> dict[str, Any]:
    if not isinstance(name, str):
        raise InputError(f"noise_model must be a name, such as 'arma11', not {name!r}")
    if name == "ols":
        return {"ols": True}
    if re.fullmatch("ar[0-9]+", name) and name != "ar1":
        name = f"ar:{name[2:]}"
    NoiseChoice.named(name)
    return {"noise": name}


def _scaling(axis: Any, standardize: Any) -> tuple[Any, str | None]:
    """The axis of mean scaling, and nilearn's name for a standardisation. At most one is set."""
    if standardize not in (False, None, True, "zscore_sample", "psc"):
        raise InputError(
            f"standardize must be True, False, 'zscore_sample' or 'psc', not {standardize!r}"
        )
    if axis is False and standardize:
        log.warning(
            "the time series are standardized, as requested. nilearn 0.14 skips that step, so "
            "its effect sizes differ from these"
        )
        return None, "psc" if standardize == "psc" else "zscore_sample"
    if axis is False:
        return None, None
    if axis is True or not isinstance(axis, int | tuple) or axis not in _SCALING_AXES:
        raise InputError(f"signal_scaling must be False, 0, 1 or (0, 1), not {axis!r}")
    if standardize:
        log.warning("standardize has no effect unless signal_scaling=False")
    return axis, None


def checked_settings(parameters: Mapping[str, Any]) -> Settings:
    """Check the model's arguments. The design's and the masker's are checked as those are built."""
    tr = parameters["t_r"]
    noise = _noise_keywords(parameters["noise_model"])
    if tr is None and noise.get("noise", "").lower() in ("auto", "ar:aicc"):
        raise InputError(f"the noise model {parameters['noise_model']!r} needs t_r")
    smoothing = parameters["smoothing_fwhm"]
    if smoothing is not None and real_number(smoothing, "smoothing_fwhm") < 0:
        raise InputError(f"smoothing_fwhm must not be negative, but is {smoothing}")
    jobs = whole_number(parameters["n_jobs"], "n_jobs")
    if not jobs:
        raise InputError("n_jobs must not be 0")
    if tr is not None:
        tr = positive_number(tr, "t_r")
    scaling_axis, standardize = _scaling(parameters["signal_scaling"], parameters["standardize"])
    if jobs < 0:  # as in joblib, -1 is all the CPUs, and -2 is one fewer
        jobs = max(default_jobs() + 1 + jobs, 1)
    return Settings(tr, smoothing or None, scaling_axis, standardize, noise, jobs)
