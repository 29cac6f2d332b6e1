"""Every family of noise models.

A new one is a module with a `NoiseModel` and an ``estimate`` function, and one entry in
`FAMILIES`. Modules are named here as text, so that only the one in use is imported.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from nipype_reml.engine.noise.model import NoiseModel, White
from nipype_reml.errors import InputError


@dataclass(frozen=True)
class Family:
    """What ``-noise NAME`` or ``-noise NAME:VARIANT`` chooses.

    Attributes
    ----------
    estimator : str
        The function ``(sample, method) -> (noise, has_noise)``, as ``module:name``.
    models : mapping
        Its `NoiseModel` classes, each as ``module:name``, by the names that stored files use.
    options : tuple of str
        The options that mean something to it. Any other is refused.
    variants : str
        A regular expression for what may follow its name, colon included.
    spellings : str
        Its forms, for messages, if there is more than its name.
    memory : str
        The function ``(timeline, n_voxels, jobs) -> bytes``, if it needs much more than ARMA does.
    """

    estimator: str
    models: Mapping[str, str]
    options: tuple[str, ...] = ()
    variants: str = ""
    spellings: str = ""
    memory: str = ""


GRID_OPTIONS = ("grid", "max_a", "max_b", "negcor", "wnplus", "corcut")
_SEARCH_OPTIONS = (*GRID_OPTIONS, "exhaustive", "criterion", "refine", "mfilt")
_ARMA = {"arma11": ".arma.correlation:Arma11", "arma11-refined": ".arma.refine:ExactArma11"}
_AR = {"ar": ".autoregressive.process:Autoregression"}


def _searched(*without: str) -> Family:
    options = tuple(name for name in _SEARCH_OPTIONS if name not in without)
    return Family(".arma.scan:estimate", _ARMA, options)


FAMILIES = {
    "arma11": _searched(),
    "ar1": _searched("max_b", "wnplus"),
    "ma1": _searched("max_a", "wnplus"),
    "ar": Family(
        ".autoregressive.estimation:estimate",
        _AR,
        ("iterate", "acf_fwhm", "mfilt"),
        ":(?:aicc|(?:aicc:)?[0-9]{1,6})",
        "ar:P, ar:aicc, ar:aicc:P",
    ),
    "pooled": Family(
        ".pooled.covariance:estimate",
        {"pooled": ".pooled.covariance:PooledNoise"},
        ("parcels", "components"),
        "(?::spm|:exp)?",
        "pooled, pooled:exp",
    ),
    "auto": Family(
        ".auto.estimation:estimate",
        {"spectral": ".auto.model:Spectral"},
        memory=".auto.sizes:working_bytes",
    ),
}


def spellings() -> list[str]:
    """Every form of ``-noise``."""
    return [
        form for name, family in FAMILIES.items() for form in (family.spellings or name).split(", ")
    ]


def resolve(reference: str) -> Any:
    """Import ``module:name``. A module that starts with a dot lies in this package."""
    module, _, name = reference.partition(":")
    return getattr(import_module(module, __package__), name)


def family_of(model_name: str) -> Family | None:
    """The first family that gives the model of this name."""
    return next((family for family in FAMILIES.values() if model_name in family.models), None)


def chosen_name(model_name: str) -> str:
    """The ``-noise`` family that gives the model which stored files call ``model_name``.

    >>> chosen_name("spectral"), chosen_name("white")
    ('auto', 'white')
    """
    names = (name for name, family in FAMILIES.items() if model_name in family.models)
    return next(names, model_name)


def model_named(name: str, settings: dict[str, Any]) -> NoiseModel:
    """The model that a stored file describes."""
    if name == White.name:
        return White()
    family = family_of(name)
    if family is None:
        raise InputError(f"this release does not know the noise model {name!r}")
    try:
        model: NoiseModel = resolve(family.models[name])(**settings)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"the settings of its noise model {name!r} are damaged") from None
    return model
