"""The figures of design matrices. Each public function returns the bytes of a PNG image."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from nipype_reml.engine.arrays import Floats, Ints, column_dots
from nipype_reml.engine.glm.design import Design
from nipype_reml.report.drawing.style import WIDTH, as_png, new_figure, shortened

_MOST_SHOWN_VOLUMES = 1000
_MOST_SHOWN_COLUMNS = 400
_LABEL_POINTS = 6
_MOST_LABELS = 60
_STIMULUS_SHARE = 0.4  # of the width, where the columns are too many to label them all


class ColumnAxis:
    """How some ``columns`` of a design lie along an axis that has room for ``n_labels``.

    If they are more than that, only the stimuli are labelled, and those are drawn wider. ``shown``
    has the column of each strip of the picture, ``labels`` has the texts by their places among the
    strips, and ``margin`` is the room that those need, in inches.
    """

    def __init__(self, design: Design, columns: Ints, n_labels: int) -> None:
        is_labelled = np.ones(len(columns), bool)
        widths = np.ones(len(columns))
        is_stimulus = np.isin(columns, design.stimulus_columns)
        if len(columns) > n_labels and is_stimulus.any():
            is_labelled = is_stimulus
            ratio = np.count_nonzero(~is_stimulus) / np.count_nonzero(is_stimulus)
            widths[is_stimulus] = max(ratio * _STIMULUS_SHARE / (1 - _STIMULUS_SHARE), 1)
        n_strips = len(columns) if len(columns) <= n_labels else _MOST_SHOWN_COLUMNS
        widths *= n_strips / max(widths.sum(), 1)
        ends = np.cumsum(widths)
        self.shown = columns[np.searchsorted(ends, np.arange(n_strips) + 0.5)]

        self.labels: dict[float, str] = {}
        centres = ends - widths / 2 - 0.5
        last_place = -np.inf
        for column, place in zip(columns[is_labelled], centres[is_labelled], strict=True):
            if place - last_place >= 0.999 * n_strips / n_labels:
                self.labels[place] = shortened(design.name_of(column))
                last_place = place
        measure = RendererAgg(1, 1, 100).get_text_width_height_descent
        font = FontProperties(size=_LABEL_POINTS)
        lengths = [measure(text, font, ismath=False)[0] for text in self.labels.values()]
        self.margin = 1.05 * max(lengths, default=0) / 100 + 0.15

    def put_on(self, axis: Any, rotation: int) -> None:
        axis.set_tick_params(labelsize=_LABEL_POINTS, labelrotation=rotation)
        axis.set_ticks(list(self.labels), list(self.labels.values()))


@as_png
def design_matrix(design: Design) -> Figure:
    """The design, with each column scaled to its largest magnitude and censored volumes in red."""
    timeline = design.timeline
    across = ColumnAxis(design, np.arange(design.matrix.shape[1]), 48)
    magnitudes = np.maximum(design.matrix.max(axis=0), -design.matrix.min(axis=0))[across.shown]
    # The picture has fewer rows of pixels than this, and Matplotlib would colour every volume.
    step = math.ceil(timeline.n_volumes / _MOST_SHOWN_VOLUMES)
    shown = np.arange(0, timeline.n_volumes, step)
    rows = np.searchsorted(timeline.kept, shown).clip(max=timeline.n_rows - 1)
    scaled = design.matrix[np.ix_(rows, across.shown)] / np.where(magnitudes > 0, magnitudes, 1)
    scaled[timeline.kept[rows] != shown] = np.nan
    censored = np.setdiff1d(np.arange(timeline.n_volumes), timeline.kept)

    figure, axes = new_figure(5.4, 4.4, left=0.6, bottom=across.margin)
    extent = -0.5, len(across.shown) - 0.5, timeline.n_volumes - 0.5, -0.5
    axes.imshow(
        scaled, "gray", vmin=-1, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    axes.hlines(censored, *extent[:2], color="crimson", linewidth=0.7)
    across.put_on(axes.xaxis, rotation=90)
    axes.set(ylabel="volume", title="Design matrix")
    return figure


@as_png
def regressor_correlations(design: Design) -> Figure:
    """The Pearson correlations between the columns that are not constant."""
    varying = np.flatnonzero((design.matrix != design.matrix[0]).any(axis=0))
    along = ColumnAxis(design, varying, 28)
    figure, axes = new_figure(5.4, 4.4, left=along.margin, bottom=along.margin, right=0.5)
    if len(varying):
        distinct, strips = np.unique(along.shown, return_inverse=True)
        normalised = design.matrix.take(distinct, axis=1)
        normalised -= normalised.mean(axis=0)
        normalised /= np.sqrt(column_dots(normalised, normalised))
        correlations = (normalised.T @ normalised)[np.ix_(strips, strips)]
        image = axes.imshow(correlations, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
        figure.colorbar(image, shrink=0.7, fraction=0.08, ticks=[-1, 0, 1], label="Pearson's r")
    along.put_on(axes.xaxis, rotation=90)
    along.put_on(axes.yaxis, rotation=0)
    axes.set_title("Correlations between regressors")
    return figure


def label_subjects(axes: Any, subjects: Sequence[str]) -> None:
    """Name the subjects along the x axis, or every few if they are many."""
    step = len(subjects) // _MOST_LABELS + 1
    axes.set_xticks(
        range(0, len(subjects), step), subjects[::step], rotation=90, size=_LABEL_POINTS
    )


@as_png
def group_design(matrix: Floats, columns: Sequence[str], subjects: Sequence[str]) -> Figure:
    """A group design (subjects × columns), transposed, each column scaled by its peak magnitude."""
    figure, axes = new_figure(WIDTH, 1.1 + 0.2 * min(len(columns), 30), left=1.7, bottom=0.7)
    scaled = (matrix / np.abs(matrix).max(axis=0)).T
    axes.imshow(scaled, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    step = len(columns) // 40 + 1
    axes.set_yticks(range(0, len(columns), step), list(map(shortened, columns[::step])))
    label_subjects(axes, subjects)
    axes.set_title("Second-level design matrix")
    return figure
