"""Spectra on a fixed grid, and the covariances that they give to stretches of a run.

Frequencies are in cycles per volume, from 0 to ½. A spectrum of 1 is white noise of variance 1.
"""

from collections.abc import Callable

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.noise.findings import Band
from nipype_reml.engine.noise.segments import Segment

_FFT_LENGTH = 4096  # over three times the longest segment
FREQUENCIES = np.fft.rfftfreq(_FFT_LENGTH)
# The share of the variance of white noise that each frequency carries.
SHARES = np.where(FREQUENCIES % 0.5 > 0, 2, 1) / _FFT_LENGTH


def autocovariances(spectra: Floats) -> Floats:
    """The covariance at each lag, along the last axis."""
    return np.fft.irfft(spectra)


def covariance_of(spectrum: Floats, segment: Segment) -> Floats:
    """Rows × rows, of stationary noise with this spectrum."""
    return autocovariances(spectrum)[segment.lags]


def power_of(matrix: Floats, segment: Segment) -> Floats:
    """At each frequency, the derivative of tr(``matrix`` · covariance) by the spectrum."""
    lag_sums = np.bincount(segment.lags.ravel(), matrix.ravel())
    return SHARES * np.fft.rfft(lag_sums, _FFT_LENGTH).real


def shares_in(bands: list[Band], matrix: Floats, segments: list[Segment]) -> Floats:
    """The share of each column's variation within segments that lies in the ``bands``."""
    in_bands = np.zeros(matrix.shape[1])
    total = 1e-12 * (matrix**2).sum(axis=0) + 1e-300  # so that a constant has no share
    for segment in segments:
        rows = matrix[segment.rows]
        columns = np.zeros((segment.span, matrix.shape[1]))
        columns[segment.volumes - segment.volumes[0]] = rows - rows.mean(axis=0)
        power = np.abs(np.fft.rfft(columns, axis=0)) ** 2 / segment.span
        frequencies = np.fft.rfftfreq(segment.span)
        for low, high in bands:
            in_bands += power[(frequencies >= low) & (frequencies <= high)].sum(axis=0)
        total += power.sum(axis=0)
    return in_bands / total


def _spaced(width_at: Callable[[float], float]) -> Floats:
    points = [0.0]
    while points[-1] < 0.5:
        points.append(points[-1] + width_at(points[-1]))
    return np.round(np.array(points) * 0.5 / points[-1], 6)


def knots_for(tr: float, span: int) -> Floats:
    """Knots for a smooth log spectrum: 0.006 Hz apart at the bottom, and widening to 0.03 Hz."""
    widest = np.clip(0.03 * tr, 1 / 80, 1 / 12)
    return _spaced(lambda frequency: max(min(0.006 * tr + frequency / 4, widest), 2 / span))


def band_edges_for(tr: float, span: int) -> Floats:
    """The edges of narrow bands: 0.003 Hz wide at the bottom, plus 6% of the frequency."""
    return _spaced(lambda frequency: max(min(0.003 * tr + 0.06 * frequency, 1 / 24), 1 / span))


def band_centres(edges: Floats) -> Floats:
    return (edges[1:] + edges[:-1]) / 2


def hat_functions(frequencies: Floats, knots: Floats) -> Floats:
    """The basis of a linear spline: frequencies × knots."""
    return np.column_stack([np.interp(frequencies, knots, row) for row in np.eye(len(knots))])


def neighbourly(size: int, reach: float) -> Floats:
    """Correlations that fall by the factor e over ``reach`` neighbours."""
    places = np.arange(size)
    return np.exp(-np.abs(places[:, None] - places) / reach)


def roughness(n_knots: int) -> Floats:
    """The prior precision of a shared log spectrum. It leaves the level free."""
    first, second = (np.diff(np.eye(n_knots), order, axis=0) for order in (1, 2))
    return 4 * second.T @ second + 0.3 * first.T @ first + 1e-6 * np.eye(n_knots)


def run_spread(n_knots: int) -> Floats:
    """The prior covariance of a run's departure from the log spectrum of all runs."""
    return 1 + 0.1 * neighbourly(n_knots, 5)
