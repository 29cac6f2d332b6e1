"""Random field theory: the p of peaks and clusters in a smooth map of t or F.

A search region has the resel counts R₀ to R₃, and the field has the densities ρ₀ to ρ₃ of the Euler
characteristic. The expected number of clusters above a high threshold u is (Worsley et al. 1996)

    E(u) = Σ Rd·ρd(u).

Their number is taken to be Poisson, so a peak of that height has the family-wise p 1 − exp(−E). In
D dimensions a cluster has the expected size ρ₀/ρD, in resels. Its size k to the power 2/D is taken
to be exponential (Friston et al. 1994):

    P(size ≥ k) = exp(−β·k^(2/D)),    β = (Γ(D/2 + 1)·ρD/ρ₀)^(2/D).
"""

import math
from typing import Any

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.stats.tails import Distribution

UNIT_ROUGHNESS = 4 * math.log(2)  # the variance of the derivative of a field whose FWHM is 1
_LEAST_DENSITY = float(np.finfo(float).eps)  # at low thresholds, a density can be negative


def _scipy_distribution(null: Distribution) -> Any:
    from scipy import stats

    family = stats.t if null.name == "Ttest" else stats.f
    return family(*null.parameters)


def uncorrected_p(statistic: Floats | float, null: Distribution) -> Floats:
    """The upper tail of t or F."""
    return np.asarray(_scipy_distribution(null).sf(statistic))


def uncorrected_height(p: float, null: Distribution) -> float:
    """The t or F whose upper tail is ``p``.

    >>> round(uncorrected_height(0.001, Distribution("Ttest", (15,))), 3)
    3.733
    """
    return float(_scipy_distribution(null).isf(p))


def _t_densities(t: float, dof: float) -> list[float]:
    """ρ₁ to ρ₃ of a t field."""
    decay = (1 + t**2 / dof) ** (-(dof - 1) / 2)
    gamma_ratio = math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2)) / math.sqrt(dof / 2)
    polynomials = [1, gamma_ratio * t, (dof - 1) / dof * t**2 - 1]
    densities = []
    for dimension, polynomial in enumerate(polynomials, 1):
        constant = UNIT_ROUGHNESS ** (dimension / 2) / (2 * math.pi) ** ((dimension + 1) / 2)
        densities.append(constant * decay * polynomial)
    return densities


def _f_densities(f: float, rows: float, dof: float) -> list[float]:
    """ρ₁ to ρ₃ of an F field with ``rows`` and ``dof`` degrees of freedom."""
    x = rows * max(f, _LEAST_DENSITY) / dof
    cubic_term = (dof - 1) * (dof - 2) * x**2
    polynomials = [
        math.sqrt(2),
        (dof - 1) * x - (rows - 1),
        (cubic_term - (2 * dof * rows - dof - rows - 1) * x + (rows - 1) * (rows - 2)) / 2**0.5,
    ]
    densities = []
    for dimension, polynomial in enumerate(polynomials, 1):
        log_factor = dimension / 2 * math.log(UNIT_ROUGHNESS / (2 * math.pi))
        # Where the argument is not positive, the field has too few dof for that dimension.
        log_factor += math.lgamma(max(dof + rows - dimension, _LEAST_DENSITY) / 2)
        log_factor -= math.lgamma(dof / 2) + math.lgamma(rows / 2)
        log_factor += (rows - dimension) / 2 * math.log(x)
        log_factor -= (dof + rows - 2) / 2 * math.log1p(x)
        densities.append(math.exp(log_factor) * polynomial)
    return densities


def euler_densities(height: float, null: Distribution) -> Floats:
    """ρ₀ to ρ₃ at a ``height`` of t or F, for each resel."""
    higher_densities = _t_densities if null.name == "Ttest" else _f_densities
    densities = [float(uncorrected_p(height, null)), *higher_densities(height, *null.parameters)]
    return np.maximum(densities, _LEAST_DENSITY)


def peak_p(height: float, null: Distribution, resels: Floats) -> float:
    """The family-wise p of a peak of that ``height``. ``resels`` is R₀ to R₃."""
    expected_clusters = max(float(resels @ euler_densities(height, null)), 0)
    return -math.expm1(-expected_clusters)


def family_wise_height(p: float, null: Distribution, n_voxels: int, resels: Floats | None) -> float:
    """The height that a null map exceeds anywhere with the probability ``p``, or less.

    It is the lower of the random field's threshold and Bonferroni's, since both are bounds.
    Without ``resels`` it is Bonferroni's.
    """
    from scipy.optimize import brentq

    lowest = uncorrected_height(p, null)
    bonferroni = uncorrected_height(p / n_voxels, null)
    if resels is None or peak_p(bonferroni, null, resels) >= p:
        return bonferroni
    if peak_p(lowest, null, resels) <= p:
        return lowest
    return float(brentq(lambda u: peak_p(u, null, resels) - p, lowest, bonferroni))


def cluster_p(sizes: Floats, height: float, null: Distribution, n_dimensions: int) -> Floats:
    """The uncorrected p of clusters above ``height``, whose ``sizes`` are in resels."""
    densities = euler_densities(height, null)
    expected_size = densities[0] / densities[n_dimensions]
    power = 2 / n_dimensions
    rate = (math.gamma(n_dimensions / 2 + 1) / expected_size) ** power
    return np.exp(-rate * sizes**power)
