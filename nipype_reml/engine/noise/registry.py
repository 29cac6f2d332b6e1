"""Noise models by the names that stored files give them."""

from importlib import import_module
from typing import Any

from nipype_reml.engine.noise.model import NoiseModel
from nipype_reml.errors import InputError

# Each is imported only if a file names it.
_MODELS = {
    "arma11": ("arma.correlation", "Arma11"),
    "white": ("arma.correlation", "White"),
    "arma11-refined": ("arma.refine", "ExactArma11"),
    "ar": ("autoregressive.process", "Autoregression"),
    "pooled": ("pooled.covariance", "Pooled"),
}


def model_named(name: str, settings: dict[str, Any]) -> NoiseModel:
    if name not in _MODELS:
        raise InputError(f"this release does not know the noise model {name!r}")
    module, model = _MODELS[name]
    built: NoiseModel = getattr(import_module(f"nipype_reml.engine.noise.{module}"), model)(
        **settings
    )
    return built
