"""A z map, with the thresholds, the cluster table and the views of nilearn's reports."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nilearn import plotting
from nilearn.glm import threshold_stats_img
from nilearn.reporting import get_clusters_table

from nipype_reml.engine.arguments.numbers import real_number
from nipype_reml.errors import InputError, refusals_as_input_errors
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.nibabel_images import image_of, open_image
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.cluster_tables import strongest_clusters
from nipype_reml.report.content import StatMap
from nipype_reml.report.drawing.style import WIDTH, as_png
from nipype_reml.report.markup import table
from nipype_reml.stages.products.clusters import cluster_table

_CONTROLS = {
    "fpr": "uncorrected p",
    "fdr": "Benjamini-Hochberg FDR q",
    "bonferroni": "Bonferroni-corrected p",
}
_DEFAULT_Z = 3.09
_LEAST_Z = 1e-6  # a zero never passes


@dataclass(frozen=True)
class Display:
    """How a z map is thresholded and shown: the arguments of nilearn's ``generate_report``."""

    height_control: str | None
    alpha: float
    threshold: float | None
    cluster_threshold: int
    two_sided: bool
    min_distance: float
    bg_img: Any
    plot_type: str
    cut_coords: Any
    display_mode: str | None

    def __post_init__(self) -> None:
        if not 0 < real_number(self.alpha, "alpha") < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {self.alpha}")

    @property
    def height(self) -> float:
        return _DEFAULT_Z if self.threshold is None else real_number(self.threshold, "threshold")

    @property
    def criterion(self) -> str:
        text = f"z {'≥' if self.height >= 0 else '≤'} {self.height:g}"
        if self.height_control:
            text = f"{_CONTROLS[self.height_control]} ≤ {self.alpha:g}"
        text += ", two-sided" if self.two_sided else ", one-sided"
        if self.cluster_threshold:
            text += f", in clusters of {self.cluster_threshold} or more"
        return text

    @property
    def asks_for_a_view(self) -> bool:
        return self.plot_type == "glass" or self.cut_coords is not None or bool(self.display_mode)


@as_png
def _view(z: Any, cutoff: float, display: Display, backdrop: Backdrop) -> Figure:
    """The cuts or the glass brain that the user has asked for, drawn by nilearn."""
    figure = Figure(figsize=(WIDTH, 3))
    how = {"figure": figure, "threshold": cutoff, "colorbar": True}
    if display.plot_type == "glass":
        mode = display.display_mode or "lzry"
        plotting.plot_glass_brain(z, display_mode=mode, plot_abs=False, **how)
    else:
        ((space, brightness),) = backdrop.volumes
        background = image_of(space, np.arange(space.size), brightness)
        mode = display.display_mode or "z"
        plotting.plot_stat_map(z, background, display.cut_coords, display_mode=mode, **how)
    return figure


@refusals_as_input_errors()
def z_map(
    name: str, z: Any, mask: Any, is_signed: bool, display: Display, backdrop: Backdrop
) -> StatMap:
    """Threshold a z map as nilearn does, and add its cluster table.

    ``z`` and ``mask`` are nilearn's images. ``is_signed`` is False for an F test, which has one
    tail.
    """
    inside = open_image(mask, "the mask")
    voxels = np.flatnonzero(inside.volume(0))
    values = open_image(z, name).volume(0)[voxels]
    if not is_signed:
        values = values.clip(min=0)  # a small F is no effect in the other direction
    nothing = np.zeros(len(voxels), bool)
    shown = StatMap(name, inside.space, voxels, values, nothing, None, criterion=display.criterion)
    two_sided = display.two_sided and is_signed
    is_lower_tail = not display.height_control and display.height < 0
    in_tested_tail = values < 0 if is_lower_tail else values > 0
    if not (two_sided or in_tested_tail.any()):
        return shown  # nilearn fails on a map that lies wholly in the other tail
    threshold_argument = {} if display.height_control else {"threshold": display.height}
    passing, cutoff = threshold_stats_img(
        z,
        mask,
        alpha=display.alpha,
        height_control=display.height_control,
        cluster_threshold=display.cluster_threshold,
        two_sided=two_sided,
        **threshold_argument,
    )
    cutoff = max(abs(float(cutoff)), _LEAST_Z)
    values = open_image(passing, name).volume(0)[voxels]
    shown = shown._replace(passes=values != 0)
    if not values.any():
        return shown
    if not inside.space.has_neighbours:
        # nilearn's table is for volumes. In ours, all that has passed is marked by a q of 0.
        maps = {"z": values, "q": 1.0 * (values == 0)}
        found = cluster_table(maps, voxels, Geometry(inside.space, {}), "fdr", None)
        found = found._replace(columns=[name for name in found.columns if name != "q"])
        html = list(strongest_clusters(found, inside.space))
        return shown._replace(clusters=html)
    clusters = get_clusters_table(passing, _LEAST_Z, 0, values.min() < 0, display.min_distance)
    cells = clusters.round(2).astype(str).values.tolist()
    figure = _view(passing, cutoff, display, backdrop) if display.asks_for_a_view else None
    return shown._replace(clusters=[table(list(clusters), cells)], figure=figure)
