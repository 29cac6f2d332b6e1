"""The figures of a report. Each public function returns the bytes of a PNG image."""

import io
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from nibabel.orientations import apply_orientation, io_orientation

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.stats.tails import chi_squared_density
from nipype_reml.io.images.space import Space

Arguments = ParamSpec("Arguments")
_STYLE: Any = {
    "text.parse_math": False,  # a column's label may hold dollar signs
    "font.size": 8,
    "axes.titley": 1,  # saves measuring all the labels to place it
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_DPI = 110
_TOP = 0.25  # inches above the axes
_LABEL_POINTS = 6
_MAX_LABELS = 60
_MAX_LABEL_LENGTH = 24
_MAX_SLICES = 8


def _as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    """A decorator that draws the figure in the report's style, and returns it as PNG."""

    @wraps(draw)
    def draw_png(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> bytes:
        with matplotlib.rc_context(), io.BytesIO() as file:
            matplotlib.rcdefaults()  # figures are kept, so the user's own style must not count
            matplotlib.rcParams.update(_STYLE)
            figure = draw(*arguments, **keywords)
            FigureCanvasAgg(figure).print_png(file)
            return file.getvalue()

    return draw_png


def _new_figure(
    width: float, height: float, left: float, bottom: float, right: float = 0.1
) -> tuple[Figure, Any]:
    """A figure of this size, and its axes within these margins, all in inches.

    A layout engine would find the margins, but takes longer than the drawing.
    """
    figure = Figure(figsize=(width, height), dpi=_DPI)
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - _TOP / height)
    return figure, figure.subplots()


class _ColumnLabels:
    """The labels for an axis that shows ``columns``. If they are too many, only the stimuli's.

    ``margin`` is the inches that they need.
    """

    def __init__(self, design: Design, columns: list[int]) -> None:
        positions = list(range(len(columns)))
        if len(columns) > _MAX_LABELS:
            stimulus_columns = set(design.stimulus_columns[:_MAX_LABELS])
            positions = [place for place in positions if columns[place] in stimulus_columns]
        self._positions = positions
        self._texts = [design.name_of(columns[place])[:_MAX_LABEL_LENGTH] for place in positions]
        measure = RendererAgg(1, 1, _DPI).get_text_width_height_descent
        font = FontProperties(size=_LABEL_POINTS)
        widths = [measure(text, font, ismath=False)[0] for text in self._texts]
        self.margin = max(widths, default=0) / _DPI + 0.15

    def put_on(self, axis: Any, rotation: int) -> None:
        axis.set_tick_params(labelsize=_LABEL_POINTS, labelrotation=rotation)
        axis.set_ticks(self._positions, self._texts)


@_as_png
def design_matrix(design: Design) -> Figure:
    """The design, with each column scaled to its largest magnitude and censored volumes in red."""
    timeline = design.timeline
    magnitudes = np.abs(design.matrix).max(axis=0)
    n_columns = len(magnitudes)
    scaled = np.full((timeline.n_volumes, n_columns), np.nan)
    scaled[timeline.kept] = design.matrix / np.where(magnitudes > 0, magnitudes, 1)
    censored = np.setdiff1d(np.arange(timeline.n_volumes), timeline.kept)
    labels = _ColumnLabels(design, list(range(n_columns)))

    figure, axes = _new_figure(5.4, 4, left=0.6, bottom=labels.margin)
    axes.imshow(scaled, cmap="gray", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    axes.hlines(censored, -0.5, n_columns - 0.5, color="crimson", linewidth=0.7)
    labels.put_on(axes.xaxis, rotation=90)
    axes.set(ylabel="volume", title=f"Design ({len(censored)} censored volumes in red)")
    return figure


@_as_png
def regressor_correlations(design: Design) -> Figure:
    """The Pearson correlations between the columns that are not constant."""
    centred = design.matrix - design.matrix.mean(axis=0)
    varying = np.flatnonzero((design.matrix != design.matrix[0]).any(axis=0))
    normalised = centred[:, varying] / np.linalg.norm(centred[:, varying], axis=0)
    labels = _ColumnLabels(design, varying.tolist())

    figure, axes = _new_figure(4.6, 4, left=labels.margin, bottom=labels.margin, right=0.3)
    if len(varying):
        image = axes.imshow(normalised.T @ normalised, cmap="RdBu_r", vmin=-1, vmax=1)
        figure.colorbar(image, shrink=0.7, fraction=0.08)
    labels.put_on(axes.xaxis, rotation=90)
    labels.put_on(axes.yaxis, rotation=0)
    axes.set_title("Correlations between regressors")
    return figure


def _mosaic(space: Space, voxels: Ints, values: Floats) -> tuple[Floats, float]:
    """Slices side by side, with NaN outside ``voxels``, and a pixel's height over its width.

    The slices are axial unless the data are a single slice of another kind. Left is left.
    """
    volume = np.full(space.size, np.nan)
    volume[voxels] = values
    orientation = io_orientation(space.affine)
    ras_volume = apply_orientation(space.grid_of(volume), orientation)
    ras_voxel_size = np.zeros(3)
    ras_voxel_size[orientation[:, 0].astype(int)] = space.voxel_size

    slice_axis = ras_volume.shape.index(1) if 1 in ras_volume.shape else 2
    slices = np.moveaxis(ras_volume, slice_axis, 0)
    width, height = np.delete(ras_voxel_size, slice_axis)
    shown = np.flatnonzero(np.isfinite(slices).any(axis=(1, 2)))
    if len(shown) > _MAX_SLICES:
        evenly_spaced = np.linspace(0, len(shown) - 1, _MAX_SLICES + 2)[1:-1]
        shown = shown[evenly_spaced.round().astype(int)]
    return np.hstack([slices[index].T for index in shown]), height / width


def _draw_histogram(axes: Any, values: Floats, threshold: float | None, unit: str) -> None:
    axes.hist(values, bins=60, color="steelblue")
    if threshold is not None and np.isfinite(threshold):
        axes.axvline(threshold, color="crimson")
        if values.min() < 0:
            axes.axvline(-threshold, color="crimson")
    axes.set_ylabel(f"{unit}s")


@_as_png
def brain_map(space: Space, voxels: Ints, values: Floats, threshold: float | None = None) -> Figure:
    """Slices of a volume, or a histogram of other data. Below ``threshold``, voxels are grey."""
    if space.kind != "volume" or space.shape[1:] == (1, 1):
        figure, axes = _new_figure(10, 1.7, left=0.75, bottom=0.3)
        _draw_histogram(axes, values, threshold, space.unit)
        return figure

    figure, axes = _new_figure(10, 1.7, left=0.05, bottom=0.1, right=0.55)
    mosaic, aspect = _mosaic(space, voxels, values)
    layout = {"origin": "lower", "aspect": aspect, "interpolation": "nearest"}
    if threshold is None:
        low, high = np.percentile(values, [0.5, 99.5])
        image = axes.imshow(mosaic, cmap="viridis", vmin=low, vmax=high, **layout)
    else:
        silhouette = mosaic * 0  # NaN stays NaN, and so is not drawn
        axes.imshow(silhouette, cmap="gray", vmin=-4, vmax=1, **layout)
        passing = np.where(np.abs(mosaic) >= threshold, mosaic, np.nan)
        largest = np.abs(values).max()
        if values.min() < 0:
            image = axes.imshow(passing, cmap="turbo", vmin=-largest, vmax=largest, **layout)
        else:
            image = axes.imshow(passing, cmap="autumn", vmin=0, vmax=largest, **layout)
    figure.colorbar(image, pad=0.01, aspect=10, fraction=0.02)
    axes.set_axis_off()
    return figure


@_as_png
def spectra(frequencies: Floats, before: Floats, after: Floats, tr: float | None) -> Figure:
    """The residuals' power before and after whitening. ``frequencies`` are cycles per volume."""
    unit = "cycles per volume"
    if tr:
        frequencies = frequencies / tr
        unit = "Hz"
    figure, axes = _new_figure(5, 2.6, left=0.6, bottom=0.45, right=0.2)
    axes.axhline(1, color="0.8")
    axes.plot(frequencies[1:], before[1:], color="darkorange", label="before whitening")
    axes.plot(frequencies[1:], after[1:], color="steelblue", label="after whitening")
    axes.set(xlabel=unit, ylabel="relative power", ylim=(0, None))
    axes.set_title("Residual spectra")
    axes.legend(frameon=False)
    return figure


@_as_png
def ljung_box(values: Floats, dof: int) -> Figure:
    """The voxels' Ljung-Box statistics, beside the χ² density that white noise would give."""
    from scipy.special import chdtri

    upper_limit = max(float(chdtri(dof, 1e-4)), *np.percentile(values, [98]))
    edges = np.linspace(0, upper_limit, 60)
    clipped = np.minimum(values, edges[-1])
    density = chi_squared_density(edges[1:], dof)

    figure, axes = _new_figure(5, 2.6, left=0.15, bottom=0.45, right=0.2)
    axes.hist(clipped, edges, density=True, color="steelblue", label="this fit")
    axes.plot(edges[1:], density, color="black", label=f"white noise: χ²({dof})")
    axes.set(title="Ljung-Box statistic of the whitened residuals", yticks=[])
    axes.legend(frameon=False)
    return figure
