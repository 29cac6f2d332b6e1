"""Tail probabilities of t, F, R² and χ² statistics.

`Distribution.as_f` turns each of them into an F, so only the tail of F is needed. That is computed
in two ways, because neither serves both uses:

- `f_tail` interpolates in a table, and gives about four digits for p above 1e-15. That is enough
  for FDR curves and diagnostics, which every run computes. It needs only NumPy: importing
  scipy.special takes longer than a whole contrast from a saved fit.
- `log_f_tail` uses SciPy's incomplete beta function, and stays accurate however large F is. Maps
  of p and z need that.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats

_TINY = 1e-300  # stands in for zero in logarithms and denominators
_INFINITE_DOF = 1e9
_LOG_UNDERFLOW = -600  # below this log p, p is close to the smallest double


class Distribution(NamedTuple):
    """The null distribution of a statistic, by AFNI's name for it.

    The names and their parameters are Ttest(dof), Ftest(q, dof), Chisq(dof), and
    Beta(q/2, dof/2), which is that of the R² of q constraints.
    """

    name: str
    parameters: tuple[Any, ...]

    def as_f(self, values: Floats) -> tuple[Floats, float, float]:
        """The equivalent F values, and their numerator and denominator degrees of freedom.

        If t has ν degrees of freedom, t² is F(1, ν). χ²(k)/k is F(k, ∞). If x is Beta(a, b),
        then (b/a)·x/(1 − x) is F(2a, 2b).

        >>> Distribution("Ttest", (40,)).as_f(np.array([-3.0]))
        (array([9.]), 1, 40)
        """
        values = values.astype(np.float64)
        if self.name == "Ttest":
            (dof,) = self.parameters
            return values**2, 1, dof
        if self.name == "Chisq":
            (dof,) = self.parameters
            return values / dof, dof, _INFINITE_DOF
        if self.name == "Beta":
            a, b = self.parameters
            odds = values / np.maximum(1 - values, _TINY)
            return odds * (b / a), 2 * a, 2 * b
        numerator_dof, denominator_dof = self.parameters
        return values, numerator_dof, denominator_dof

    def tail(self, values: Floats) -> Floats:
        """The p-value of each value, by `f_tail`. It is two-sided for t."""
        return f_tail(*self.as_f(values))


@lru_cache(maxsize=64)
def _tail_table(numerator_dof: float, denominator_dof: float) -> tuple[Floats, Floats]:
    """Values of log F, and log p at each, by integrating the density of log F from the top.

    With a and b half the degrees of freedom and u = aF/b, that density is proportional to
    uᵃ / (1 + u)ᵃ⁺ᵇ.
    """
    a = numerator_dof / 2
    b = denominator_dof / 2
    # Dense near the mode, and reaching far enough that either tail holds less than 1e-20.
    spread = math.sqrt(1 / a + 1 / b)
    log_f = spread * np.sinh(np.linspace(-5, 5, 8001))
    log_odds = log_f + math.log(a / b)
    log_density = np.maximum(a * log_odds - (a + b) * np.logaddexp(0, log_odds), -1e300)
    density = np.exp(log_density - log_density.max())
    # The log density is nearly straight over a step, so integrate an exponential.
    fall = np.maximum(np.abs(np.diff(log_density)), 1e-12)
    higher_end = np.maximum(density[1:], density[:-1])
    areas = higher_end * -np.expm1(-fall) / fall * np.diff(log_f)
    areas_above = np.cumsum(areas[::-1])[::-1]
    p = areas_above / areas_above[0]
    return log_f[:-1], np.log(np.maximum(p, _TINY))


def f_tail(f: Floats, numerator_dof: float, denominator_dof: float) -> Floats:
    """P(F > f), to about four digits for p above 1e-15.

    >>> round(float(f_tail(np.array([3.8415]), 1, 1e6)[0]), 4)
    0.05
    """
    table_log_f, table_log_p = _tail_table(numerator_dof, denominator_dof)
    log_f = np.log(np.maximum(f, _TINY, dtype=np.float64))
    return np.exp(np.interp(log_f, table_log_f, table_log_p))


def _log_incomplete_beta(a: Floats, b: float, x: Floats) -> Floats:
    """log Iₓ(a, b) far in the lower tail, from its hypergeometric series.

    Iₓ(a, b) = xᵃ(1 − x)ᵇ / (a·B(a, b)) · Σₙ xⁿ·(a + b)ₙ/(a + 1)ₙ, with rising factorials. The
    terms fall off at least as fast as xⁿ·(1 + b/a)ⁿ.
    """
    from scipy import special

    total = np.ones(len(x))
    term = np.ones(len(x))
    n = 0
    while (term > 1e-12 * total).any():
        term *= x * (a + b + n) / (a + 1 + n)
        total += term
        n += 1
    log_factor = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    return log_factor + np.log(total)


def _log_gamma_tail(order: float, x: Floats) -> Floats:
    """log Q(order, x). Far out, Q is xᵒ⁻¹·e⁻ˣ / Γ(o) over 1 − (o − 1)/x."""
    from scipy import special

    with np.errstate(divide="ignore"):
        log_p = np.log(special.gammaincc(order, x))
    far = log_p < _LOG_UNDERFLOW
    leading_term = (order - 1) * np.log(x[far]) - x[far] - math.lgamma(order)
    log_p[far] = leading_term - np.log1p(-(order - 1) / x[far])
    return log_p


def log_f_tail(f: Floats, numerator_dof: float, denominator_dof: float | Floats) -> Floats:
    """log P(F > f) for a 1D array, which stays accurate where P itself underflows.

    ``denominator_dof`` is one number, or one for each value. All are finite, or none is.
    """
    from scipy import special

    a = np.broadcast_to(denominator_dof / 2, f.shape)
    b = numerator_dof / 2
    if np.isinf(a).all():
        return _log_gamma_tail(b, b * f.astype(float))
    x = a / (a + b * f.astype(float))
    with np.errstate(divide="ignore"):
        log_p = np.log(special.betainc(a, b, x))
    far = log_p < _LOG_UNDERFLOW
    log_p[far] = _log_incomplete_beta(a[far], b, x[far])
    return log_p


def p_and_z(
    statistic: Floats, null: Distribution, log_factor: float | Floats = 0.0
) -> tuple[Floats, Floats]:
    """Convert t or F statistics to p and z.

    Parameters
    ----------
    statistic : ndarray, shape (voxels,)
    null : Distribution
        A Ttest or an Ftest. The degrees of freedom of its error may differ between voxels.
    log_factor : float or ndarray
        The log of a factor on the tail of F, or on the two-sided p of t.

    Returns
    -------
    p : ndarray, shape (voxels,)
        The upper tail, as nilearn and FitLins give it. So it is one-sided for t.
    z : ndarray, shape (voxels,)
        The normal deviate with the same tail. It is finite even where p underflows.
    """
    from scipy import special

    log_p = log_f_tail(*null.as_f(statistic)) + log_factor
    if null.name == "Ttest":
        log_one_tail = log_p - np.log(2)
        p = np.where(statistic > 0, np.exp(log_one_tail), -np.expm1(log_one_tail))
        return p, -np.sign(statistic) * special.ndtri_exp(log_one_tail)
    log_p = np.minimum(log_p, -_TINY)  # keeps z finite at F = 0
    return np.exp(log_p), -special.ndtri_exp(log_p)
