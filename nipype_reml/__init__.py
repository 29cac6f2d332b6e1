"""First-level fMRI GLM with voxelwise ARMA(1,1) noise, fitted by REML."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nipype_reml.engine.api import fit
    from nipype_reml.engine.group.api import GroupResult, fit_group
    from nipype_reml.engine.noise.pooled.components import RandomEffect
    from nipype_reml.engine.result import Result
    from nipype_reml.errors import InputError
    from nipype_reml.estimator.model import FirstLevelModel

__version__ = "0.2.0"
__all__ = [
    "FirstLevelModel",
    "GroupResult",
    "InputError",
    "RandomEffect",
    "Result",
    "fit",
    "fit_group",
]

# Resolved on first use, so that the commands can limit BLAS threads before NumPy loads.
_HOMES = {
    "FirstLevelModel": "estimator.model",
    "GroupResult": "engine.group.api",
    "InputError": "errors",
    "RandomEffect": "engine.noise.pooled.components",
    "Result": "engine.result",
    "fit": "engine.api",
    "fit_group": "engine.group.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
