"""Every method of fitting a group model. A new one is an entry in `METHODS`.

With Z the design and W the weights, the coefficients have the covariance k·(Z′WZ)⁻¹.

======  ==============  ========================  ==================
Method  Weights         k                         Degrees of freedom
======  ==============  ========================  ==================
mixed   1/(vᵢ + τ²)     max(1, y′Py/(n − p))      n − p
ols     1               y′Py/(n − p)              n − p
fixed   1/vᵢ            1                         infinite
======  ==============  ========================  ==================

The k of ``mixed`` is that of Knapp and Hartung (2003), in its conservative form. ``robust`` has the
weights and the coefficients of ``mixed``, and takes its tests from `sandwich`. It adds a random
intercept for each of the design's levels, whose variances `components` estimates. Where estimates
are not independent, ``ols`` is tested by the sandwich too.
"""

from dataclasses import dataclass
from typing import Any

from nipype_reml.errors import InputError, listed


@dataclass(frozen=True)
class GroupMethod:
    """How a method weights the subjects, and where it takes the variance of its tests from.

    Attributes
    ----------
    description : str
        Its name in a methods paragraph.
    uses_variances : bool
        Whether the first-level variances are in the weights.
    has_tau2 : bool
        Whether the weights also hold a variance between subjects, estimated by REML.
    estimates_scale : bool
        Whether k comes from the residuals. Otherwise it is 1, and the dof are infinite.
    least_scale : float
        The least value of k.
    is_robust : bool
        Whether it has random intercepts, judges changes within subjects, and is always tested by
        the sandwich. Only then can the subjects be weighed.
    allows_repeats : bool
        Whether the estimates may depend on one another.
    without_variances : str
        The method that takes its place where only the effects are known, as for regions' means.
    advice : str
        What to try if it can test nothing.
    """

    description: str
    uses_variances: bool = True
    has_tau2: bool = False
    estimates_scale: bool = True
    least_scale: float = 0.0
    is_robust: bool = False
    allows_repeats: bool = False
    without_variances: str = "ols"
    advice: str = ""


METHODS = {
    "robust": GroupMethod(
        "mixed effects (REML), with a robust variance (CR2) and its degrees of freedom",
        has_tau2=True,
        is_robust=True,
        allows_repeats=True,
        without_variances="robust",
        advice="Try the group method mixed, which needs fewer subjects",
    ),
    "mixed": GroupMethod(
        "mixed effects (REML, with the conservative Knapp-Hartung test)",
        has_tau2=True,
        least_scale=1.0,
    ),
    "ols": GroupMethod("least squares", uses_variances=False, allows_repeats=True),
    "fixed": GroupMethod("fixed effects", estimates_scale=False),
}
LEAST_SQUARES = "ols"  # for a Stats Model's Type glm
ROBUST = "robust"
MIN_COVERAGE = 0.5  # the share of the subjects that a voxel needs, by default


def require_method(method: Any) -> None:
    """Refuse a method that is not one of `METHODS`. None stands for the default."""
    if method is not None and (not isinstance(method, str) or method not in METHODS):
        raise InputError(f"the group method must be one of {listed(list(METHODS))}, not {method!r}")


def needs_variances(method: str | None) -> bool:
    """Whether a method needs the first-level variances. The default methods do."""
    return method is None or METHODS[method].uses_variances
