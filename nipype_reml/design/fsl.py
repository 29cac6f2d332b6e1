"""FSL's conventions: the design that FEAT makes of its explanatory variables (EVs).

1. An event sets bins of 0.05 s to its amplitude, from the bin of its onset up to, and without, that
   of its end. It fills at least one bin. Where events overlap, the later in the file holds.
2. The bins are convolved with a response that sums to 1. With g(t; m, s) the gamma density of mean
   m and standard deviation s, that is g(t; m, s), or g(t; 6, √6) − g(t; 16, 4)/6.
3. Volume i takes the bin that holds the time (i + ½)·TR.
4. The high-pass subtracts a running line, with Gaussian weights of σ = cutoff / (2·TR) volumes.
5. Columns are centred, and then made orthogonal to others on request.
6. A derivative is the central difference of its finished column, centred and orthogonal to it.

The design has no constant, since FILM takes the mean out of the data.
"""

import math
from collections.abc import Sequence

import numpy as np

from nipype_reml.design.canonical import gamma_density
from nipype_reml.design.inputs.feat import Ev, FeatSetup
from nipype_reml.design.responses import residual_of
from nipype_reml.engine.arrays import Floats, Ints

_STEP = 0.05  # seconds
_LEAD = 600  # bins before the first volume, in which an event still counts
# A time this close below a bin's edge is on it: a header keeps a TR of 4.2 s as 4.1999998.
_ROUNDING = float(np.finfo(np.float32).eps)
_KERNEL_DEVIATIONS = 5  # a response ends this far after the mean of its last gamma
_FILTER_DEVIATIONS = 3


def _bins(times: Floats) -> Ints:
    return np.floor((times + _ROUNDING * np.abs(times)) / _STEP).astype(int) + _LEAD


def _kernel(ev: Ev) -> Floats:
    if ev.response == "none":
        return np.ones(1)
    mean, deviation = ev.gamma or (16, 4)
    times = _STEP * np.arange(max(round((mean + _KERNEL_DEVIATIONS * deviation) / _STEP), 2))
    kernel = gamma_density(times, mean, deviation**2 / mean)
    if ev.response == "dgamma":
        kernel = gamma_density(times, 6, 1) - kernel / 6
    return kernel / kernel.sum()


def _spans(ev: Ev) -> tuple[Ints, Ints]:
    """The first bin of each event, and the bin after its last."""
    onsets, durations, _ = ev.values.T
    starts = _bins(onsets)
    return starts, np.maximum(_bins(onsets + durations), starts + 1)


def count_overlaps(ev: Ev) -> int:
    """How many of an EV's events begin before an earlier one has ended."""
    starts, stops = _spans(ev)
    order = np.argsort(starts)
    ends_so_far = np.maximum.accumulate(stops[order])
    return int(np.count_nonzero(starts[order][1:] < ends_so_far[:-1]))


def _sampled(ev: Ev, tr: float, n_volumes: int) -> Floats:
    """Steps 1 to 3: an EV's value at each volume."""
    if ev.values.ndim == 1:
        return ev.values
    volume_bins = _bins((np.arange(n_volumes) + 0.5) * tr)
    starts, stops = _spans(ev)
    amplitudes = ev.values[:, 2]
    boxes = np.zeros(volume_bins[-1] + 1)
    for start, stop, amplitude in zip(starts.clip(0), stops.clip(0), amplitudes, strict=True):
        boxes[start:stop] = amplitude
    return np.convolve(boxes, _kernel(ev))[volume_bins]


def high_passed(columns: Floats, sigma: float) -> Floats:
    """Step 4: filter ``columns`` (volumes × columns) by subtracting a running line.

    ``sigma`` is the width of the line's Gaussian weights, in volumes.
    """
    reach = int(_FILTER_DEVIATIONS * sigma)
    trend = np.empty(columns.shape)
    for volume in range(len(columns)):
        near = np.arange(max(volume - reach, 0), min(volume + reach + 1, len(columns)))
        distances = near - volume
        weights = np.exp(-0.5 * (distances / sigma) ** 2)
        line = np.column_stack([np.ones(len(near)), distances])
        weighted_line = line * weights[:, None]
        to_intercept = (np.linalg.pinv(line.T @ weighted_line) @ weighted_line.T)[0]
        trend[volume] = to_intercept @ columns[near]
    return columns - trend


def _filtered_design(sampled: Floats, evs: Sequence[Ev], sigma: float) -> Floats:
    """Steps 4 to 6: from volumes × EVs to volumes × columns. An infinite ``sigma`` is no filter."""
    columns = sampled.copy()
    if math.isfinite(sigma):
        filtered = [ev.is_filtered for ev in evs]
        columns[:, filtered] = high_passed(sampled[:, filtered], sigma)
    columns -= columns.mean(axis=0)
    # What rounding leaves of a constant or a line must not be fitted as if it were a regressor.
    columns[:, np.abs(columns).max(axis=0) <= 1e-10 * np.abs(sampled).max(axis=0)] = 0
    for index, ev in enumerate(evs):
        columns[:, index] = residual_of(columns[:, index], columns[:, ev.orthogonal_to])
    design = []
    for column, ev in zip(columns.T, evs, strict=True):
        design.append(column)
        if ev.has_derivative:
            derivative = np.gradient(column)
            design.append(residual_of(derivative - derivative.mean(), column[:, None]))
    return np.column_stack(design)


def feat_design(setup: FeatSetup) -> tuple[Floats, Floats]:
    """FEAT's design (volumes × columns), with the high-pass filter and without it."""
    sampled = np.column_stack([_sampled(ev, setup.tr, setup.n_volumes) for ev in setup.evs])
    sigma = setup.cutoff / (2 * setup.tr)
    return _filtered_design(sampled, setup.evs, sigma), _filtered_design(
        sampled, setup.evs, math.inf
    )


def peak_heights(unfiltered: Floats, weights: Floats | None = None) -> Floats:
    """FSL's peak-to-peak heights, from which its users get percent signal change.

    They are the range of each column of X, the ``unfiltered`` design (volumes × columns). With
    ``weights`` (contrasts × columns), they are the range of each contrast's effective regressor,
    X(X′X)⁻¹c′ / c(X′X)⁻¹c′ (Smith et al. 2007).
    """
    if weights is None:
        return np.ptp(unfiltered, axis=0)
    regressors = np.linalg.pinv(unfiltered).T @ weights.T
    variances = (regressors**2).sum(axis=0)
    return np.ptp(regressors, axis=0) / np.where(variances > 0, variances, np.inf)
