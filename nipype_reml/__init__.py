"""First- and second-level GLMs for fMRI, with a noise model in every voxel.

`FirstLevelModel` fits images, as nilearn's class does. `fit` and `fit_group` fit arrays. Nipype
interfaces and workflows are in `nipype_reml.interfaces` and `nipype_reml.workflows`, and Pydra
tasks in `nipype_reml.tasks`.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nipype_reml.engine.api import fit
    from nipype_reml.engine.glm.contrasts import Statistics
    from nipype_reml.engine.glm.timing import OnsetTiming
    from nipype_reml.engine.group.api import GroupResult, fit_group
    from nipype_reml.engine.noise.pooled.components import RandomEffect
    from nipype_reml.engine.result import Result
    from nipype_reml.errors import InputError
    from nipype_reml.estimator.from_bids import first_level_from_bids
    from nipype_reml.estimator.model import FirstLevelModel

__version__ = "0.4.0"
__all__ = [
    "FirstLevelModel",
    "GroupResult",
    "InputError",
    "OnsetTiming",
    "RandomEffect",
    "Result",
    "Statistics",
    "first_level_from_bids",
    "fit",
    "fit_group",
]

# Resolved on first use, so that the commands can limit BLAS threads before NumPy loads.
_MODULE_BY_NAME = {
    "FirstLevelModel": "estimator.model",
    "GroupResult": "engine.group.api",
    "InputError": "errors",
    "OnsetTiming": "engine.glm.timing",
    "RandomEffect": "engine.noise.pooled.components",
    "Result": "engine.result",
    "Statistics": "engine.glm.contrasts",
    "first_level_from_bids": "estimator.from_bids",
    "fit": "engine.api",
    "fit_group": "engine.group.api",
}


def _without_nilearn(*arguments: Any, **keywords: Any) -> None:
    """Stands in for what derives from nilearn, so that ``import *`` works without it."""
    from nipype_reml.errors import InputError

    raise InputError("FirstLevelModel needs nilearn and pandas: pip install 'nipype-reml[bids]'")


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULE_BY_NAME[name]
    needs_nilearn = module.startswith("estimator")
    if needs_nilearn and not (find_spec("nilearn") and find_spec("pandas")):
        return _without_nilearn
    return getattr(import_module(f"{__name__}.{module}"), name)
