"""The figures of maps, of residuals and of a group's effects. Each gives the bytes of a PNG."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.io.images.space import Space
from nipype_reml.io.nibabel_images import image_of
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import SubjectEffects
from nipype_reml.report.drawing.colours import BAR_ROOM, DisplayedMap, add_colour_bar
from nipype_reml.report.drawing.slices import draw_slices
from nipype_reml.report.drawing.style import WIDTH, as_png, new_figure, shortened
from nipype_reml.report.drawing.surfaces import draw_surfaces, hemispheres


def _histogram(shown: DisplayedMap) -> Figure:
    figure, axes = new_figure(WIDTH, 1.8, left=0.75, bottom=0.42)
    axes.stairs(*np.histogram(shown.values, 60), fill=True, color="steelblue")
    if shown.threshold is not None:
        axes.axvline(shown.threshold, color="crimson")
        if shown.values.min() < 0:
            axes.axvline(-shown.threshold, color="crimson")
    axes.set(xlabel=shown.label, ylabel=f"{shown.space.unit}s")
    return figure


def is_on_a_brain(space: Space, backdrop: Backdrop) -> bool:
    """Whether a statistic is drawn in slices or on a surface, and not as a histogram."""
    return space.has_neighbours or bool(hemispheres(space, backdrop.meshes))


@as_png
def brain_map(shown: DisplayedMap, backdrop: Backdrop) -> Figure:
    """Slices of a volume; a statistic on its surface; or else a histogram."""
    if shown.space.has_neighbours:
        return draw_slices(shown, backdrop)
    if shown.threshold is not None:
        parts = hemispheres(shown.space, backdrop.meshes)
        if parts:
            return draw_surfaces(shown, parts)
    return _histogram(shown)


@as_png
def glass_brain(shown: DisplayedMap) -> Figure:
    """The significant voxels, in nilearn's glass brain of MNI space."""
    from nilearn.plotting import plot_glass_brain

    assert shown.passes is not None
    figure = Figure(figsize=(WIDTH, 2.4))
    scale = shown.scale
    plot_glass_brain(
        image_of(shown.space, shown.voxels, shown.values * shown.passes),
        figure=figure,
        axes=(0, 0, 1 - BAR_ROOM / WIDTH, 1),
        display_mode="lyrz",
        plot_abs=False,
        threshold=1e-6,
        cmap=scale.colour_map(1),
        vmin=scale.low,
        vmax=scale.high,
        symmetric_cbar=False,
        colorbar=False,
        resampling_interpolation="nearest",
    )
    add_colour_bar(figure, scale, "black", 1)
    return figure


@as_png
def residual_variance(variance: Floats, run_starts: Ints, displacement: Floats) -> Figure:
    """Each volume's residual variance (NaN if censored), and framewise displacement if known."""
    figure, axes = new_figure(WIDTH, 2.4, left=0.6, bottom=0.45, right=0.6)
    across = {"ymin": 0, "ymax": 1, "transform": axes.get_xaxis_transform()}
    censored = np.flatnonzero(np.isnan(variance))
    axes.vlines(censored, color="crimson", alpha=0.35, **across)
    axes.vlines(run_starts[1:] - 0.5, color="black", linewidth=0.7, linestyle="--", **across)
    axes.plot(variance, color="steelblue", linewidth=1)
    axes.set(xlabel="volume", xlim=(-1, len(variance)), ylim=(0, 1.15 * np.nanmax(variance)))
    axes.set_ylabel("relative variance", color="steelblue")
    axes.set_title("Residual variance over time")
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
    axes.plot(frequencies[1:], before[1:], color="darkorange", label="before prewhitening")
    axes.plot(frequencies[1:], after[1:], color="steelblue", label="after prewhitening")
    axes.set(xlabel=unit, ylabel="relative power", ylim=(0, None))
    axes.set_title("Residual spectra")
    axes.legend(frameon=False)
    return figure


@as_png
def ljung_box(values: Floats, expected: Floats) -> Figure:
    """The voxels' Ljung-Box statistics, beside a sample of what a correct model would give."""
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
    axes.plot(edges[1:], density, color="black", label="expected if the noise model is correct")
    axes.set(title="Ljung-Box statistic of the whitened residuals", yticks=[])
    axes.set_ylim(0, 1.3 * max(heights.max(), density.max()))
    axes.legend(frameon=False)
    return figure


@as_png
def subject_effects(panels: Sequence[SubjectEffects], against: np.ndarray, label: str) -> Figure:
    """The subjects' effects with standard errors, in a panel for each place.

    ``against`` gives the x axis, which ``label`` names: each subject's covariate, or group name.
    """
    figure = Figure(figsize=(WIDTH, 2.6))
    figure.subplots_adjust(0.06, 0.18, 0.99, 0.88, wspace=0.25)
    is_covariate = against.dtype.kind == "f"
    if is_covariate:
        groups = np.zeros(len(against), int)
        x = against
    else:
        _, groups = np.unique(against, return_inverse=True)
        # Each group's subjects stand side by side, with a gap between the groups.
        ranks = groups.argsort(kind="stable").argsort()
        x = ranks + 2.0 * groups
    all_axes = figure.subplots(1, max(len(panels), 2), squeeze=False)[0]
    for axes, (place, effects, errors) in zip(all_axes, panels, strict=False):
        axes.axhline(0, color="0.8")
        members = [groups == group for group in range(groups.max() + 1)]
        for rows in members:
            axes.errorbar(x[rows], effects[rows], errors[rows], fmt="o", ms=3, elinewidth=0.6)
        if not is_covariate:
            names = [shortened(str(against[rows][0]), 48) for rows in members]
            axes.set_xticks([x[rows].mean() for rows in members], names)
            axes.tick_params("x", labelrotation=20 if len(names) > 3 else 0)
        axes.set_title(place, size=7.5)
        axes.set_xlabel(label)
    all_axes[0].set_ylabel("effect")
    for axes in all_axes[len(panels) :]:
        axes.set_axis_off()
    return figure


@as_png
def region_effects(
    names: Sequence[str], values: Floats, margins: Floats | None, passes: Bools, label: str
) -> Figure:
    """A value for each region, and its interval's ``margins``. Significant ones are filled."""
    figure, axes = new_figure(WIDTH, 0.8 + 0.17 * len(names), left=2.8, bottom=0.42, right=2)
    places = np.arange(len(names))
    axes.axvline(0, color="0.8")
    if margins is not None:
        axes.hlines(places, values - margins, values + margins, color="steelblue", linewidth=1)
    fills = np.where(passes, "steelblue", "white")
    axes.scatter(values, places, 22, fills, edgecolors="steelblue", zorder=3)
    axes.set_yticks(places, [shortened(name, 42) for name in names])
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    return figure
