"""The figures of a report, as PNG."""

import io
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from nibabel.orientations import apply_orientation, io_orientation

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.design import Design
from nipype_reml.io.images.space import Space

Arguments = ParamSpec("Arguments")
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_MOST_LABELS = 60
_SLICES = 8


def _png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    @wraps(draw)
    def drawn(*arguments: Arguments.args, **more: Arguments.kwargs) -> bytes:
        with matplotlib.rc_context(_STYLE), io.BytesIO() as file:
            draw(*arguments, **more).savefig(file, format="png", dpi=110)
            return file.getvalue()

    return drawn


def _axes(width: float, height: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots()


def _name_columns(axis: Any, design: Design, columns: list[int], rotation: int) -> None:
    shown = list(enumerate(columns))
    if len(shown) > _MOST_LABELS:
        shown = [pair for pair in shown if pair[1] in set(design.stimulus_columns[:_MOST_LABELS])]
    names = [design.name_of(column)[:24] for _, column in shown]
    axis.set_ticks([place for place, _ in shown], names, rotation=rotation, fontsize=6)


@_png
def design_matrix(design: Design) -> Figure:
    """Each column scaled to its largest value; censored volumes in red."""
    figure, axes = _axes(5.4, 4)
    timeline, sizes = design.timeline, np.abs(design.matrix).max(axis=0)
    full = np.full((timeline.n_volumes, len(sizes)), np.nan)
    full[timeline.kept] = design.matrix / np.where(sizes > 0, sizes, 1)
    axes.imshow(full, cmap="gray", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    censored = np.setdiff1d(np.arange(timeline.n_volumes), timeline.kept)
    axes.hlines(censored, -0.5, len(sizes) - 0.5, color="crimson", linewidth=0.7)
    _name_columns(axes.xaxis, design, list(range(len(sizes))), 90)
    axes.set(ylabel="volume", title=f"Design ({len(censored)} censored volumes in red)")
    return figure


@_png
def regressor_correlations(design: Design) -> Figure:
    figure, axes = _axes(4.6, 4)
    centred = design.matrix - design.matrix.mean(axis=0)
    varying = np.flatnonzero((design.matrix != design.matrix[0]).any(axis=0))
    unit = centred[:, varying] / np.linalg.norm(centred[:, varying], axis=0)
    if len(varying):
        figure.colorbar(axes.imshow(unit.T @ unit, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.7)
    _name_columns(axes.xaxis, design, varying.tolist(), 90)
    _name_columns(axes.yaxis, design, varying.tolist(), 0)
    axes.set_title("Correlations between regressors")
    return figure


def _mosaic(space: Space, voxels: Ints, values: Floats) -> tuple[Floats, float]:
    """Slices side by side, NaN outside ``voxels``, and the shape of a pixel. Left is left."""
    volume = np.full(space.size, np.nan)
    volume[voxels] = values
    orientation = io_orientation(space.affine)
    grid, sizes = apply_orientation(space.grid_of(volume), orientation), np.zeros(3)
    sizes[orientation[:, 0].astype(int)] = space.voxel_size
    across = grid.shape.index(1) if 1 in grid.shape else 2
    slices, (width, height) = np.moveaxis(grid, across, 0), np.delete(sizes, across)
    filled = np.flatnonzero(np.isfinite(slices).any(axis=(1, 2)))
    places = np.linspace(0, len(filled) - 1, _SLICES + 2)[1:-1].round().astype(int)
    chosen = filled if len(filled) <= _SLICES else filled[places]
    return np.hstack([slices[index].T for index in chosen]), height / width


@_png
def brain_map(space: Space, voxels: Ints, values: Floats, threshold: float | None = None) -> Figure:
    """Slices of a volume, or a histogram of other data. Below ``threshold``, voxels are grey."""
    figure, axes = _axes(10, 1.7)
    if space.kind != "volume" or space.shape[1:] == (1, 1):
        axes.hist(values, bins=60, color="steelblue")
        if threshold is not None and np.isfinite(threshold):
            for edge in {threshold, -threshold if values.min() < 0 else threshold}:
                axes.axvline(edge, color="crimson")
        axes.set_ylabel(f"{space.unit}s")
        return figure
    picture, aspect = _mosaic(space, voxels, values)
    shared = {"origin": "lower", "aspect": aspect, "interpolation": "nearest"}
    if threshold is None:
        low, high = np.percentile(values, [0.5, 99.5])
        image = axes.imshow(picture, cmap="viridis", vmin=low, vmax=high, **shared)
    else:
        axes.imshow(picture * 0, cmap="gray", vmin=-4, vmax=1, **shared)
        top, passing = np.abs(values).max(), np.where(np.abs(picture) >= threshold, picture, np.nan)
        low, colours = (-top, "turbo") if values.min() < 0 else (0, "autumn")
        image = axes.imshow(passing, cmap=colours, vmin=low, vmax=top, **shared)
    figure.colorbar(image, pad=0.01, aspect=10)
    axes.set_axis_off()
    return figure


@_png
def spectra(frequencies: Floats, before: Floats, after: Floats, tr: float | None) -> Figure:
    figure, axes = _axes(5, 2.6)
    axes.axhline(1, color="0.8")
    axes.plot(frequencies[1:] / (tr or 1), before[1:], color="darkorange", label="before whitening")
    axes.plot(frequencies[1:] / (tr or 1), after[1:], color="steelblue", label="after whitening")
    axes.set(xlabel="Hz" if tr else "cycles per volume", ylabel="relative power", ylim=(0, None))
    axes.set_title("Residual spectra")
    axes.legend(frameon=False)
    return figure


@_png
def ljung_box(values: Floats, dof: int) -> Figure:
    from scipy.stats import chi2

    figure, axes = _axes(5, 2.6)
    edges = np.linspace(0, max(float(chi2.isf(1e-4, dof)), *np.percentile(values, [98])), 60)
    axes.hist(
        np.minimum(values, edges[-1]), edges, density=True, color="steelblue", label="this fit"
    )
    axes.plot(edges[1:], chi2.pdf(edges[1:], dof), color="black", label=f"white noise: χ²({dof})")
    axes.set(title="Ljung-Box statistic of the whitened residuals", yticks=[])
    axes.legend(frameon=False)
    return figure
