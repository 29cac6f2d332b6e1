"""The figures that judge a model. Each public function returns the bytes of a PNG image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nipype_reml.engine.glm.timing import LEAST_SHIFT, OnsetTiming
from nipype_reml.report.content import MeanResponse
from nipype_reml.report.drawing.designs import label_subjects
from nipype_reml.report.drawing.style import WIDTH, as_png, new_figure, shortened
from nipype_reml.report.model_fit import AdjustedSeries, OnsetResponse

MOST_VOLUMES = 600  # the most that a plot of a time series can show legibly
_DATA, _MODEL = "0.45", "crimson"
_SHIFT_LABEL = "seconds added to the onsets"


@as_png
def data_and_fit(series: AdjustedSeries) -> Figure:
    """A series and its fit. A long one is cut to the stretch with the largest fitted response."""
    length = min(len(series.data), MOST_VOLUMES)
    energies = np.convolve(np.nan_to_num(series.fitted) ** 2, np.ones(length), "valid")
    volumes = energies.argmax() + np.arange(length)
    figure, axes = new_figure(WIDTH, 1.8, left=0.6, bottom=0.42)
    axes.plot(volumes, series.data[volumes], color=_DATA, linewidth=0.7)
    axes.plot(volumes, series.fitted[volumes], color=_MODEL, linewidth=1.2)
    for start in np.intersect1d(series.run_starts, volumes[1:]):
        axes.axvline(start - 0.5, color="black", linewidth=0.7, linestyle="--")
    axes.set(xlabel="volume", ylabel="signal", xlim=(volumes[0] - 1, volumes[-1] + 1))
    axes.locator_params(nbins=4)
    return figure


def _panels(names: Sequence[str]) -> tuple[Figure, list[Any]]:
    """A panel for each condition, four in a row, on one scale."""
    n_rows = (len(names) + 3) // 4
    height = 0.3 + 1.7 * n_rows
    figure = Figure(figsize=(WIDTH, height))
    grid = figure.add_gridspec(
        n_rows, 4, left=0.06, bottom=0.45 / height, right=0.99, top=1 - 0.25 / height, hspace=0.55
    )
    panels: list[Any] = []
    for number, name in enumerate(names):
        axes = figure.add_subplot(grid[divmod(number, 4)], sharey=panels[0] if panels else None)
        axes.axhline(0, color="0.8")
        axes.set_title(shortened(name))
        axes.locator_params(nbins=4)
        axes.yaxis.set_visible(number % 4 == 0)
        panels.append(axes)
    panels[0].set_ylabel("signal")
    for axes in panels[-4:]:
        axes.set_xlabel("seconds after the onset")
    return figure, panels


@as_png
def around_onsets(responses: Sequence[OnsetResponse]) -> Figure:
    """The mean of the data and of the fit around each condition's onsets."""
    figure, panels = _panels([response.name for response in responses])
    for axes, response in zip(panels, responses, strict=True):
        axes.axvspan(0, max(response.duration, 0.3), color="0.92")
        axes.plot(response.lags, response.data, color=_DATA)
        axes.plot(response.lags, response.fitted, color=_MODEL)
    return figure


@as_png
def fitted_responses(curves: Sequence[MeanResponse]) -> Figure:
    """Each response curve with its standard error."""
    figure, panels = _panels([curve.name for curve in curves])
    for axes, (_, times, values, errors, _) in zip(panels, curves, strict=True):
        axes.fill_between(times, values - errors, values + errors, color="steelblue", alpha=0.3)
        axes.plot(times, values, color="steelblue")
    return figure


@as_png
def fit_by_shift(timing: OnsetTiming) -> Figure:
    """How well the model fits at each shift of the onsets."""
    figure, axes = new_figure(5, 1.9, left=0.65, bottom=0.42, right=0.2)
    axes.axvspan(-LEAST_SHIFT, LEAST_SHIFT, color="0.92")
    axes.plot(timing.shifts, timing.evidence, "o-", color="steelblue", markersize=3)
    if timing.has_response:
        axes.axvline(timing.best, color=_MODEL)
    axes.set(xlabel=_SHIFT_LABEL, ylabel="log-likelihood ratio", ylim=(0, None))
    axes.locator_params(nbins=4)
    return figure


@as_png
def subjects_shifts(shifts: Mapping[str, Sequence[tuple[float, bool]]]) -> Figure:
    """The best shift in each of a subject's fits, in red if it drew a warning."""
    figure, axes = new_figure(WIDTH, 2.4, left=0.6, bottom=0.7)
    axes.axhspan(-LEAST_SHIFT, LEAST_SHIFT, color="0.92")
    points = []
    for position, fits in enumerate(shifts.values()):
        points += [(position, *shift) for shift in fits]
    places, seconds, is_wrong = zip(*points, strict=True)
    axes.scatter(places, seconds, 14, np.where(is_wrong, _MODEL, "steelblue"), zorder=2)
    reach = max(2 * LEAST_SHIFT, *np.abs(seconds) + 1)
    axes.set(ylabel=_SHIFT_LABEL, xlim=(-1, len(shifts)), ylim=(-reach, reach))
    label_subjects(axes, list(shifts))
    return figure
