"""The figures of a report. Each public function returns the bytes of a PNG image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from nipype_reml.engine.arrays import Floats, Ints, column_dots
from nipype_reml.engine.glm.design import Design
from nipype_reml.io.images.space import Space
from nipype_reml.io.nibabel_images import image_of
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import MeanResponse, SubjectEffects
from nipype_reml.report.drawing.slices import colour_scale, draw_slices
from nipype_reml.report.drawing.style import DPI, as_png, new_figure
from nipype_reml.report.drawing.surfaces import draw_surfaces, hemispheres

_MOST_SHOWN_VOLUMES = 1000
_LABEL_POINTS = 6
_MAX_LABELS = 60
_MAX_LABEL_LENGTH = 24


class _ColumnLabels:
    """The tick labels of design ``columns``. If those are too many, only stimuli are labelled.

    ``margin`` is the room that the labels need, in inches.
    """

    def __init__(self, design: Design, columns: list[int]) -> None:
        positions = list(range(len(columns)))
        if len(columns) > _MAX_LABELS:
            stimulus_columns = set(design.stimulus_columns[:_MAX_LABELS])
            positions = [place for place in positions if columns[place] in stimulus_columns]
        self._positions = positions
        self._texts = [design.name_of(columns[place])[:_MAX_LABEL_LENGTH] for place in positions]
        measure = RendererAgg(1, 1, DPI).get_text_width_height_descent
        font = FontProperties(size=_LABEL_POINTS)
        widths = [measure(text, font, ismath=False)[0] for text in self._texts]
        self.margin = max(widths, default=0) / DPI + 0.15

    def put_on(self, axis: Any, rotation: int) -> None:
        axis.set_tick_params(labelsize=_LABEL_POINTS, labelrotation=rotation)
        axis.set_ticks(self._positions, self._texts)


@as_png
def design_matrix(design: Design) -> Figure:
    """The design, with each column scaled to its largest magnitude and censored volumes in red."""
    timeline = design.timeline
    magnitudes = np.maximum(design.matrix.max(axis=0), -design.matrix.min(axis=0))
    n_columns = len(magnitudes)
    # The picture has fewer rows of pixels than this, and Matplotlib would colour every volume.
    shown = np.arange(0, timeline.n_volumes, -(-timeline.n_volumes // _MOST_SHOWN_VOLUMES))
    rows = np.searchsorted(timeline.kept, shown).clip(max=timeline.n_rows - 1)
    scaled = design.matrix[rows] / np.where(magnitudes > 0, magnitudes, 1)
    scaled[timeline.kept[rows] != shown] = np.nan
    censored = np.setdiff1d(np.arange(timeline.n_volumes), timeline.kept)
    labels = _ColumnLabels(design, list(range(n_columns)))

    figure, axes = new_figure(5.4, 4, left=0.6, bottom=labels.margin)
    extent = -0.5, n_columns - 0.5, timeline.n_volumes - 0.5, -0.5
    axes.imshow(
        scaled, "gray", vmin=-1, vmax=1, aspect="auto", interpolation="nearest", extent=extent
    )
    axes.hlines(censored, -0.5, n_columns - 0.5, color="crimson", linewidth=0.7)
    labels.put_on(axes.xaxis, rotation=90)
    axes.set(ylabel="volume", title=f"Design ({len(censored)} censored volumes in red)")
    return figure


@as_png
def regressor_correlations(design: Design) -> Figure:
    """The Pearson correlations between the columns that are not constant."""
    varying = np.flatnonzero((design.matrix != design.matrix[0]).any(axis=0))
    centred = design.matrix.take(varying, axis=1)
    centred -= centred.mean(axis=0)
    centred /= np.sqrt(column_dots(centred, centred))
    normalised = centred.astype(np.float32)
    labels = _ColumnLabels(design, varying.tolist())

    figure, axes = new_figure(4.6, 4, left=labels.margin, bottom=labels.margin, right=0.3)
    if len(varying):
        image = axes.imshow(normalised.T @ normalised, cmap="RdBu_r", vmin=-1, vmax=1)
        figure.colorbar(image, shrink=0.7, fraction=0.08)
    labels.put_on(axes.xaxis, rotation=90)
    labels.put_on(axes.yaxis, rotation=0)
    axes.set_title("Correlations between regressors")
    return figure


def _draw_histogram(axes: Any, values: Floats, threshold: float | None, unit: str) -> None:
    axes.hist(values, bins=60, color="steelblue")
    if threshold is not None and np.isfinite(threshold):
        axes.axvline(threshold, color="crimson")
        if values.min() < 0:
            axes.axvline(-threshold, color="crimson")
    axes.set_ylabel(f"{unit}s")


@as_png
def brain_map(
    space: Space, voxels: Ints, values: Floats, threshold: float | None, backdrop: Backdrop
) -> Figure:
    """Slices of a volume; a thresholded map on its surface; or else a histogram."""
    if space.has_neighbours:
        return draw_slices(space, voxels, values, threshold, backdrop)
    if threshold is not None and (parts := hemispheres(space, voxels, values, backdrop.meshes)):
        return draw_surfaces(parts, threshold)
    figure, axes = new_figure(10, 1.7, left=0.75, bottom=0.3)
    _draw_histogram(axes, values, threshold, space.unit)
    return figure


@as_png
def glass_brain(space: Space, voxels: Ints, values: Floats, threshold: float) -> Figure:
    """The voxels that pass ``threshold``, in nilearn's glass brain of MNI space."""
    from nilearn.plotting import plot_glass_brain

    figure = Figure(figsize=(10, 2.6), dpi=DPI)
    scale = colour_scale(values, threshold)
    plot_glass_brain(
        image_of(space, voxels, np.where(np.abs(values) >= threshold, values, 0)),
        figure=figure,
        display_mode="lyrz",
        plot_abs=False,
        threshold=threshold / 2,
        cmap=scale.cmap,
        vmin=scale.norm.vmin,
        vmax=scale.norm.vmax,
        symmetric_cbar=False,
        colorbar=False,
        resampling_interpolation="nearest",
    )
    return figure


@as_png
def residual_variance(variance: Floats, run_starts: Ints, displacement: Floats) -> Figure:
    """Each volume's residual variance (NaN if censored), and framewise displacement if known."""
    figure, axes = new_figure(10, 2.4, left=0.6, bottom=0.45, right=0.6)
    across = {"ymin": 0, "ymax": 1, "transform": axes.get_xaxis_transform()}
    censored = np.flatnonzero(np.isnan(variance))
    axes.vlines(censored, color="crimson", alpha=0.35, **across)
    axes.vlines(run_starts[1:] - 0.5, color="black", linewidth=0.7, linestyle="--", **across)
    axes.plot(variance, color="steelblue", linewidth=1)
    axes.set(xlabel="volume", xlim=(-1, len(variance)), ylim=(0, 1.15 * np.nanmax(variance)))
    axes.set_ylabel("relative variance", color="steelblue")
    axes.set_title(f"Residual variance over time ({len(censored)} censored volumes in red)")
    if np.isfinite(displacement).any():
        right = axes.twinx()
        right.plot(displacement, color="darkorange", linewidth=0.7)
        right.set_ylim(0, max(1.5 * np.nanmax(displacement), 1))
        right.set_ylabel("framewise displacement, mm", color="darkorange")
        right.spines["right"].set_visible(True)
    return figure


@as_png
def spectra(frequencies: Floats, before: Floats, after: Floats, tr: float | None) -> Figure:
    """The residuals' power before and after whitening. ``frequencies`` are cycles per volume."""
    unit = "cycles per volume"
    if tr:
        frequencies = frequencies / tr
        unit = "Hz"
    figure, axes = new_figure(5, 2.6, left=0.6, bottom=0.45, right=0.2)
    axes.axhline(1, color="0.8")
    axes.plot(frequencies[1:], before[1:], color="darkorange", label="before whitening")
    axes.plot(frequencies[1:], after[1:], color="steelblue", label="after whitening")
    axes.set(xlabel=unit, ylabel="relative power", ylim=(0, None))
    axes.set_title("Residual spectra")
    axes.legend(frameon=False)
    return figure


@as_png
def ljung_box(values: Floats, expected: Floats) -> Figure:
    """The voxels' Ljung-Box statistics, beside a sample of what a right model would give."""
    upper_limit = max(1.3 * np.percentile(expected, 99), np.percentile(values, 98))
    edges = np.linspace(0, upper_limit, 60)
    # The sample is small, so the gamma density with its mean and variance is drawn.
    shape = expected.mean() ** 2 / expected.var()
    scaled = edges[1:] * shape / expected.mean()
    density = np.exp((shape - 1) * np.log(scaled / shape) - scaled + shape)
    density /= density.sum() * edges[1]

    figure, axes = new_figure(5, 2.6, left=0.15, bottom=0.45, right=0.2)
    heights, _ = np.histogram(np.minimum(values, edges[-1]), edges, density=True)
    axes.stairs(heights, edges, fill=True, color="steelblue", label="this fit")
    axes.plot(edges[1:], density, color="black", label="a right model, under this design")
    axes.set(title="Ljung-Box statistic of the whitened residuals", yticks=[])
    axes.set_ylim(0, 1.3 * max(heights.max(), density.max()))
    axes.legend(frameon=False)
    return figure


@as_png
def responses(curves: Sequence[MeanResponse]) -> Figure:
    """Each response curve with its standard error, four panels in a row on one scale."""
    n_rows = (len(curves) + 3) // 4
    figure = Figure(figsize=(10, 0.3 + 2 * n_rows), dpi=DPI)
    figure.subplots_adjust(0.06, 0.22 / n_rows, 0.99, 1 - 0.12 / n_rows, hspace=0.5)
    panels = figure.subplots(n_rows, 4, sharey=True, squeeze=False).ravel()
    for axes, (name, times, values, errors, _) in zip(panels, curves, strict=False):
        axes.axhline(0, color="0.8")
        axes.fill_between(times, values - errors, values + errors, color="steelblue", alpha=0.3)
        axes.plot(times, values, color="steelblue")
        axes.set(title=name[:_MAX_LABEL_LENGTH], xlabel="seconds after the onset")
    for axes in panels[len(curves) :]:
        axes.set_axis_off()
    return figure


@as_png
def group_design(matrix: Floats, columns: Sequence[str], rows: Sequence[str]) -> Figure:
    """A group design (subjects × columns), transposed, each column scaled by its peak magnitude."""
    figure, axes = new_figure(10, 1.1 + 0.2 * min(len(columns), 20), left=1.6, bottom=0.7)
    scaled = (matrix / np.abs(matrix).max(axis=0)).T
    axes.imshow(scaled, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    axes.set_yticks(range(len(columns)), [name[:_MAX_LABEL_LENGTH] for name in columns])
    step = len(rows) // _MAX_LABELS + 1
    axes.set_xticks(range(0, len(rows), step), rows[::step], rotation=90, size=_LABEL_POINTS)
    axes.set_title("Design: red is positive, and blue negative")
    return figure


@as_png
def subject_effects(panels: Sequence[SubjectEffects], against: np.ndarray, label: str) -> Figure:
    """The subjects' effects with standard errors, in a panel for each place.

    ``against`` gives the x axis, which ``label`` names: each subject's covariate, or group name.
    """
    figure = Figure(figsize=(10, 2.6), dpi=DPI)
    figure.subplots_adjust(0.06, 0.18, 0.99, 0.88, wspace=0.25)
    is_covariate = against.dtype.kind == "f"
    groups = np.zeros(len(against), int) if is_covariate else np.unique(against, False, True)[1]
    # Each group's subjects stand side by side, with a gap between the groups.
    x = against if is_covariate else groups.argsort(kind="stable").argsort() + 2.0 * groups
    all_axes = figure.subplots(1, max(len(panels), 2), squeeze=False)[0]
    for axes, (place, effects, errors) in zip(all_axes, panels, strict=False):
        axes.axhline(0, color="0.8")
        members = [groups == group for group in range(groups.max() + 1)]
        for rows in members:
            axes.errorbar(x[rows], effects[rows], errors[rows], fmt="o", ms=3, elinewidth=0.6)
        if not is_covariate:
            names = [str(against[rows][0])[: 2 * _MAX_LABEL_LENGTH] for rows in members]
            axes.set_xticks([x[rows].mean() for rows in members], names)
            axes.tick_params("x", labelrotation=20 * (len(names) > 3))
        axes.set_title(place, size=_LABEL_POINTS + 1.5)
        axes.set_xlabel(label)
    all_axes[0].set_ylabel("effect")
    for axes in all_axes[len(panels) :]:
        axes.set_axis_off()
    return figure
