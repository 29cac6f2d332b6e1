"""p and z for t and F statistics, accurate however large they are."""

import numpy as np
from scipy import special

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.stats.fdr import Distribution


def log_f_tail(f: Floats, numerator_dof: float, denominator_dof: float) -> Floats:
    """log P(F > f), which stays accurate where P itself underflows."""
    a, b = denominator_dof / 2, numerator_dof / 2
    x = a / (a + b * f.astype(float))
    with np.errstate(divide="ignore"):
        log_p = np.log(special.betainc(a, b, x))
    far = np.flatnonzero(log_p < -600)
    # There the series of the incomplete beta function falls off at least as fast as xⁿ·(1 + b/a)ⁿ.
    total, term, order = np.ones(len(far)), np.ones(len(far)), 0
    while (term > 1e-12 * total).any():
        term *= x[far] * (a + b + order) / (a + 1 + order)
        total, order = total + term, order + 1
    leading = a * np.log(x[far]) + b * np.log1p(-x[far]) - np.log(a) - special.betaln(a, b)
    log_p[far] = leading + np.log(total)
    return log_p


def p_and_z(statistic: Floats, null: Distribution) -> tuple[Floats, Floats]:
    """The upper-tail p, as nilearn and FitLins give it, and the normal deviate with that tail."""
    if null.name == "Ftest":
        log_p = np.minimum(log_f_tail(statistic, *null.parameters), -1e-300)
        return np.exp(log_p), -special.ndtri_exp(log_p)
    log_tail = log_f_tail(statistic.astype(float) ** 2, 1, *null.parameters) - np.log(2)
    p = np.where(statistic > 0, np.exp(log_tail), -np.expm1(log_tail))
    return p, -np.sign(statistic) * special.ndtri_exp(log_tail)
