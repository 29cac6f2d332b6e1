"""AFNI's response models, as functions of the time since an event."""

import math

import numpy as np

from nipype_reml.engine.arrays import Floats


def gam(lag: Floats, shape: tuple[float, float] | None = None) -> Floats:
    """(t/pq)ᵖ·exp(p − t/q), which peaks at 1. By default (p, q) = (8.6, 0.547), for 11.1 s."""
    power, scale = shape or (8.6, 0.547)
    end, time = scale * (power + 9.9 * math.sqrt(power)) if shape else 11.1, np.maximum(lag, 0)
    with np.errstate(divide="ignore"):
        response = np.exp(power * (np.log(time / (power * scale)) + 1) - time / scale)
    return np.where(lag <= end + 1e-6, response, 0)


def _step_response(lag: Floats) -> Floats:
    """The integral from 0 of t⁴e⁻ᵗ/24, which rises to 1."""
    t = np.maximum(lag, 0)
    return 1 - np.exp(-t) * np.polyval([1, 4, 12, 24, 24], t) / 24


def block(lag: Floats, duration: float, peak: float | None = None) -> Floats:
    """The response to a block, until 15 s after it ends.

    It rises to ``peak`` if that is given, and otherwise toward 5.12 as the block lengthens.
    """

    def unscaled(time: Floats) -> Floats:
        return _step_response(time) - _step_response(time - duration)

    top = unscaled(np.array(duration / -math.expm1(-duration / 4)))
    height = peak / top if peak else 24 * math.exp(4) / 4**4
    return np.where(lag < duration + 15, unscaled(lag), 0) * height


def tents(lag: Floats, first: float, last: float, count: int) -> Floats:
    """``count`` linear splines with knots from ``first`` to ``last``, on a new first axis."""
    knots, step = np.linspace(first, last, count, retstep=True)
    heights = np.maximum(1 - np.abs(np.subtract.outer(knots, lag)) / step, 0)
    return np.where((lag >= first - 1e-3) & (lag <= last + 1e-3), heights, 0)
