"""Upper-tail probabilities of t², F and R², for many values at once.

Importing scipy.special takes longer than a whole contrast from a saved fit, so the one function
needed is tabulated here. The tests hold it to SciPy's.
"""

import math
from functools import lru_cache

import numpy as np

from nipype_reml.engine.arrays import Floats


@lru_cache(maxsize=64)
def _table(numerator_dof: float, denominator_dof: float) -> tuple[Floats, Floats]:
    """log p against log F, by integrating the density of log F from the top."""
    a, b = numerator_dof / 2, denominator_dof / 2
    # Dense near the mode, and reaching far enough that either tail holds less than 1e-20.
    spread = math.sqrt(1 / a + 1 / b)
    log_f = spread * np.sinh(np.linspace(-5, 5, 8001))
    log_odds = log_f + math.log(a / b)
    log_density = np.maximum(a * log_odds - (a + b) * np.logaddexp(0, log_odds), -1e300)
    density = np.exp(log_density - log_density.max())
    # The log density is nearly straight over a step, so integrate an exponential.
    fall = np.maximum(np.abs(np.diff(log_density)), 1e-12)
    areas = np.maximum(density[1:], density[:-1]) * -np.expm1(-fall) / fall * np.diff(log_f)
    tails = np.cumsum(areas[::-1])[::-1]
    return log_f[:-1], np.log(np.maximum(tails / tails[0], 1e-300))


def f_tail(f: Floats, numerator_dof: float, denominator_dof: float) -> Floats:
    """P(F > f), to about four digits for p above 1e-15.

    >>> round(float(f_tail(np.array([3.8415]), 1, 1e6)[0]), 4)
    0.05
    """
    log_f = np.log(np.maximum(f, 1e-300, dtype=np.float64))
    return np.exp(np.interp(log_f, *_table(numerator_dof, denominator_dof)))
