"""Check the arguments of `FirstLevelModel`. As in scikit-learn, that happens when it is fitted."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nipype_reml.engine.arguments.numbers import positive_number, real_number, whole_number
from nipype_reml.engine.noise.choice import Choice
from nipype_reml.engine.threads import default_jobs
from nipype_reml.errors import InputError

# The only value that each can have, and what to do instead.
_FIXED = {
    "target_affine": (None, "Resample the images first"),
    "target_shape": (None, "Resample the images first"),
    "memory": (None, "Pickle the fitted model, or use the cached Nipype and Pydra tasks"),
    "memory_level": (1, "Nothing is cached"),
}
_SCALING_AXES = (0, 1, (0, 1))


@dataclass(frozen=True)
class Settings:
    """``noise`` holds keywords of `nipype_reml.fit`. ``scaling_axis`` is None for no scaling."""

    tr: float | None
    smoothing: float | None
    scaling_axis: Any
    standardize: bool
    noise: dict[str, Any]
    jobs: int


def _noise_keywords(name: Any) -> dict[str, Any]:
    if not isinstance(name, str):
        raise InputError(f"noise_model must be a name, not {name!r}")
    if name == "ols":
        return {"ols": True}
    if re.fullmatch("ar[0-9]+", name) and name != "ar1":
        name = f"ar:{name[2:]}"
    Choice.named(name)
    return {"noise": name}


def _scaling_axis(scaling: Any, standardize: Any) -> Any:
    if standardize not in (False, None, True, "zscore_sample"):
        raise InputError(f"standardize is False, True or 'zscore_sample', not {standardize!r}")
    if scaling is False:
        return None
    if scaling is True or not isinstance(scaling, int | tuple) or scaling not in _SCALING_AXES:
        raise InputError(f"signal_scaling is False, 0, 1 or (0, 1), not {scaling!r}")
    if standardize:
        raise InputError("standardize needs signal_scaling=False")
    return scaling


def checked_settings(parameters: Mapping[str, Any]) -> Settings:
    """Those of the design are checked where it is built."""
    for name, (only, advice) in _FIXED.items():
        value = parameters[name]
        if value is not only and not (isinstance(value, int) and value == only):
            raise InputError(f"{name} cannot be honoured, and must be {only}. {advice}")
    tr, smoothing = parameters["t_r"], parameters["smoothing_fwhm"]
    if smoothing is not None and real_number(smoothing, "smoothing_fwhm") < 0:
        raise InputError(f"smoothing_fwhm must not be negative, but is {smoothing}")
    jobs = whole_number(parameters["n_jobs"], "n_jobs")
    if not jobs:
        raise InputError("n_jobs must not be 0")
    return Settings(
        None if tr is None else positive_number(tr, "t_r"),
        smoothing or None,
        _scaling_axis(parameters["signal_scaling"], parameters["standardize"]),
        bool(parameters["standardize"]),
        _noise_keywords(parameters["noise_model"]),
        jobs if jobs > 0 else max(default_jobs() + 1 + jobs, 1),
    )
