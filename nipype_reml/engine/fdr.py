"""False discovery rate curves, z(q) against threshold, as AFNI's viewer and fdrval read them."""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.tails import f_tail

_POINTS = 101
_P_RANGE = (1e-15, 0.9999)  # smaller p-values are raised to the first; larger ones are left out


class Distribution(NamedTuple):
    """A statistic's null distribution: Ttest(dof), Ftest(r, dof), Beta(r/2, dof/2), Chisq(dof)."""

    name: str
    parameters: tuple[float, ...]

    def tail(self, values: Floats) -> Floats:
        """The p-value of each magnitude; two-sided for t."""
        values = values.astype(np.float64)
        if self.name == "Ttest":
            return f_tail(values**2, 1, *self.parameters)
        if self.name == "Chisq":
            return f_tail(values / self.parameters[0], self.parameters[0], 1e9)
        top, bottom = self.parameters
        if self.name == "Beta":
            odds = values / np.maximum(1 - values, 1e-300)
            return f_tail(odds * (bottom / top), 2 * top, 2 * bottom)
        return f_tail(values, top, bottom)


def _null_share(p: Floats) -> float:
    """The share of true nulls, from the flat part of the histogram of sorted p-values."""
    # Sixteen bins of 0.05 up to 0.95; the first is twice as wide, as in AFNI.
    edges = np.array([0.1, *np.linspace(0.2, 0.95, 16)])
    counts = np.sort(np.diff(np.searchsorted(p, edges)))
    if len(p) < 233 or counts.sum() < 160:
        return 1.0
    level = max(counts[6:10] @ [1, 2, 2, 1] / 6, counts[5:11] @ [1, 2, 2, 2, 2, 1] / 10)
    share = 1 - max(int(len(p) - 20 * level), 0) / len(p)
    return share if share >= 0.5 else 0.25 + share**2


def q_values(values: Floats, distribution: Distribution) -> tuple[Floats, Floats]:
    """The nonzero magnitudes in rising order, and the Benjamini-Hochberg q at each.

    Where something is detected, q is scaled by the estimated share of true nulls.
    """
    magnitudes = np.sort(np.abs(values[np.isfinite(values) & (values != 0)]))
    p = distribution.tail(magnitudes)
    magnitudes, p = magnitudes[p < _P_RANGE[1]], np.maximum(p[p < _P_RANGE[1]], _P_RANGE[0])
    q = np.minimum.accumulate(np.minimum(p * len(p) / np.arange(len(p), 0, -1), 1))
    if len(q) > 1 and q[-2] <= 0.15:
        q *= _null_share(p[::-1])
    return magnitudes, q


def fdr_curve(values: Floats, distribution: Distribution) -> Floats | None:
    """(first threshold, step, z(q) at each threshold), or None for fewer than 20 values."""
    from statistics import NormalDist

    magnitudes, q = q_values(values, distribution)
    if len(q) < 20 or magnitudes[0] == magnitudes[-1]:
        return None
    # Past the first value that reaches the smallest p, the curve is flat.
    ceiling = (q == q[-1]) & (distribution.tail(magnitudes[-1:]) <= _P_RANGE[0])
    last = max(int(ceiling.argmax()), 1) if ceiling.any() else len(q) - 1
    count = 4 * _POINTS - 3 if ceiling.any() else _POINTS
    thresholds = np.linspace(float(magnitudes[0]), float(magnitudes[last]), count)
    above = np.searchsorted(magnitudes, thresholds.astype(magnitudes.dtype)).clip(1, len(q) - 1)
    knots, inverse = (
        np.array(sorted({*above.tolist(), *(above - 1).tolist()})),
        NormalDist().inv_cdf,
    )
    z = [-inverse(value / 2) for value in q[knots].tolist()]
    curve = np.interp(thresholds, magnitudes[knots], z)
    return np.concatenate([[thresholds[0], thresholds[1] - thresholds[0]], curve])
