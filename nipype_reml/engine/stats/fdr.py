"""False discovery rate curves, z(q) against threshold, as AFNI's viewer and fdrval read them."""

from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.stats.tails import f_tail
from nipype_reml.engine.stats.tie_order import top_ties

_POINTS = 101
_VISIBLE = 0.02  # in z(q)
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


def _z_of(q: Floats) -> Floats:
    from statistics import NormalDist

    inverse = NormalDist().inv_cdf
    return np.array([-inverse(value / 2) for value in q.tolist()])


def _tied_records(values: Floats, magnitudes: Floats, q: Floats) -> tuple[Floats, float]:
    """Among the voxels with the smallest q, in AFNI's order: the running maxima, and the last."""
    sizes = np.abs(values[np.isfinite(values)])
    sizes = sizes[sizes >= magnitudes[0]]
    keys = np.empty(len(q), np.float32)
    keys[np.argsort(sizes)] = -q
    tied = sizes[top_ties(keys)]
    return tied[tied == np.maximum.accumulate(tied)], float(tied[-1])


def fdr_curve(values: Floats, distribution: Distribution) -> Floats | None:
    """(first threshold, step, z(q) at each threshold), or None for fewer than 20 values."""
    magnitudes, q = q_values(values, distribution)
    if len(q) < 20 or magnitudes[0] == magnitudes[-1]:
        return None
    count, end = _POINTS, float(magnitudes[-1])
    if 0 < (first_tied := int((q == q[-1]).argmax())) < len(q) - 1:
        count, step_up = 4 * _POINTS - 3, np.diff(_z_of(q[first_tied - 1 : first_tied + 1]))[0]
        if step_up > _VISIBLE:
            records, end = _tied_records(values, magnitudes, q)
            magnitudes = np.concatenate([magnitudes[:first_tied], records])
        elif distribution.tail(magnitudes[-1:]) <= _P_RANGE[0]:
            end = float(magnitudes[first_tied])  # the curve is flat from here on
    thresholds = np.linspace(float(magnitudes[0]), end, count)
    above = np.searchsorted(magnitudes, thresholds.astype(magnitudes.dtype))
    above = above.clip(1, len(magnitudes) - 1)
    knots = np.array(sorted({*above.tolist(), *(above - 1).tolist()}))
    curve = np.interp(thresholds, magnitudes[knots], _z_of(q[knots]))
    curve[-1] = _z_of(q[-1:])[0]
    return np.concatenate([[thresholds[0], thresholds[1] - thresholds[0]], curve])
