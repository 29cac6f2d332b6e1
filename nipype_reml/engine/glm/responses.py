"""AFNI's response models GAM, BLOCK and TENT.

Each is a function of ``lag``, an array of the seconds since an event.
"""

import math

import numpy as np

from nipype_reml.engine.arrays import Floats


def gam(lag: Floats, shape: tuple[float, float] | None = None) -> Floats:
    """The gamma variate (t/pq)ᵖ·exp(p − t/q), which peaks at 1 when t = pq.

    ``shape`` is (p, q), and the response is cut off at q·(p + 9.9·√p). By default (p, q) is
    (8.6, 0.547), and the response is cut off at 11.1 s.
    """
    if shape:
        power, scale = shape
        end = scale * (power + 9.9 * math.sqrt(power))
    else:
        power = 8.6
        scale = 0.547
        end = 11.1
    time = np.maximum(lag, 0)
    with np.errstate(divide="ignore"):
        response = np.exp(power * (np.log(time / (power * scale)) + 1) - time / scale)
    return np.where(lag <= end + 1e-6, response, 0)


def _step_response(lag: Floats) -> Floats:
    """The integral from 0 of t⁴e⁻ᵗ/24, which rises to 1."""
    time = np.maximum(lag, 0)
    return 1 - np.exp(-time) * np.polyval([1, 4, 12, 24, 24], time) / 24


def _boxcar_response(lag: Floats, duration: float) -> Floats:
    return _step_response(lag) - _step_response(lag - duration)


def block(lag: Floats, duration: float, peak: float | None = None) -> Floats:
    """A boxcar of ``duration`` seconds convolved with t⁴e⁻ᵗ, until 15 s after the boxcar ends.

    The response rises to ``peak`` if that is given. Otherwise t⁴e⁻ᵗ is scaled to peak at 1, and
    the response rises toward 5.12 as the block lengthens.
    """
    height: float | Floats
    if peak:
        peak_time = duration / -math.expm1(-duration / 4)
        height = peak / _boxcar_response(np.array(peak_time), duration)
    else:
        height = 24 * math.exp(4) / 4**4
    return np.where(lag < duration + 15, _boxcar_response(lag, duration), 0) * height


def tents(lag: Floats, first: float, last: float, count: int) -> Floats:
    """``count`` linear splines with knots from ``first`` to ``last`` seconds, on a new first axis.

    >>> tents(np.array([0, 1.5, 4]), 0, 2, 3).T.tolist()
    [[1.0, 0.0, 0.0], [0.0, 0.5, 0.5], [0.0, 0.0, 0.0]]
    """
    knots, spacing = np.linspace(first, last, count, retstep=True)
    distances = np.abs(np.subtract.outer(knots, lag))
    heights = np.maximum(1 - distances / spacing, 0)
    within_knots = (lag >= first - 1e-3) & (lag <= last + 1e-3)
    return np.where(within_knots, heights, 0)
