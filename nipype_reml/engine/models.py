"""Noise models by the names that stored files give them."""

from typing import Any

from nipype_reml.engine.arma import Arma11, White
from nipype_reml.engine.noise import NoiseModel
from nipype_reml.errors import InputError

_MODELS: tuple[type[NoiseModel], ...] = (Arma11, White)


def model_named(name: str, settings: dict[str, Any]) -> NoiseModel:
    for model in _MODELS:
        if model.name == name:
            return model(**settings)
    raise InputError(f"this release does not know the noise model {name!r}")
