"""Results on the page: a statistical map with its clusters, and response curves."""

from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec

import numpy as np

from nipype_reml.errors import counted
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import UNCORRECTED_P, MeanResponse, StatMap
from nipype_reml.report.drawing import model_checks
from nipype_reml.report.drawing.colours import DisplayedMap
from nipype_reml.report.markup import bullets, tag
from nipype_reml.report.pictures import Part, Picture, in_a_fold

MOST_CURVES = 16


def _place(stat_map: StatMap, voxel: int) -> str:
    """A voxel's RAS coordinates in mm, or the number of a node or a row; and its region."""
    space = stat_map.space
    if space.has_neighbours:
        indices = np.unravel_index(voxel, space.shape, order="F")
        place = ", ".join(str(round(mm)) for mm in space.affine[:3] @ [*indices, 1]) + " mm"
    else:
        place = f"{space.unit} {space.details.get('nodes', range(space.size))[voxel]}"
    region = stat_map.atlas.name_at(voxel) if stat_map.atlas else ""
    return f"{place} ({region})" if region else place


def _peak(stat_map: StatMap) -> str:
    top = stat_map.peak
    symbol = stat_map.symbol if stat_map.null else "z"
    return f"{symbol} = {stat_map.values[top]:.2f} at {_place(stat_map, stat_map.voxels[top])}"


def finding(stat_map: StatMap) -> str:
    """A map's result in a few words, for the summary."""
    if not stat_map.passes.any():
        return "nothing is significant"
    return f"{counted(int(stat_map.passes.sum()), stat_map.space.unit)}; peak {_peak(stat_map)}"


def _outcome(stat_map: StatMap) -> str:
    tested = counted(len(stat_map.voxels), stat_map.space.unit)
    if not stat_map.passes.any():
        return f"{stat_map.symbol}: none of {tested} is significant at {stat_map.criterion}"
    n_significant = stat_map.passes.sum()
    verb = "is" if n_significant == 1 else "are"
    return (
        f"{stat_map.symbol}: {n_significant:,} of {tested} {verb} significant at "
        f"{stat_map.criterion}"
    )


def _map_pictures(stat_map: StatMap, backdrop: Backdrop) -> Iterator[Part]:
    space, threshold = stat_map.space, stat_map.threshold
    shown = DisplayedMap(
        space, stat_map.voxels, stat_map.values, stat_map.symbol, threshold, stat_map.passes
    )
    caption = _outcome(stat_map)
    underlay = f" Drawn over {backdrop.label}." if backdrop.volumes and space.has_neighbours else ""
    figure = stat_map.figure
    if figure:
        yield Picture("map", f"{caption}.{underlay}", lambda: figure)
        return
    level = f"an absolute value of {threshold:.2f}"
    if not stat_map.passes.any():
        level += f" (uncorrected p = {UNCORRECTED_P})"
    if figures.is_on_a_brain(space, backdrop):
        if stat_map.passes.any():
            caption += f". Significant {space.unit}s are outlined"
        caption += f". Colours fade below {level}"
    else:
        caption += f". The histogram's line is at {level}"
    yield Picture("map", f"{caption}.{underlay}", partial(figures.brain_map, shown, backdrop))
    has_glass_brain = backdrop.has_glass_brain and min(space.shape) > 1 and find_spec("nilearn")
    if has_glass_brain and stat_map.passes.any() and not stat_map.is_secondary:
        glass_brain = partial(figures.glass_brain, shown)
        yield from in_a_fold(
            "Glass brain", [Picture("glassBrain", f"{_outcome(stat_map)}.", glass_brain)]
        )


def map_parts(stat_map: StatMap, backdrop: Backdrop, is_drawn: bool) -> Iterator[Part]:
    """Yield what follows a map's heading."""
    yield from stat_map.details
    yield bullets(stat_map.cautions, "advice")
    if not is_drawn:
        yield tag("p", f"{_outcome(stat_map)}. This map is not drawn.")
        yield from (part for part in stat_map.clusters if isinstance(part, str))
        return
    yield from _map_pictures(stat_map, backdrop)
    yield from stat_map.clusters
    series = stat_map.at_peak
    if series:
        caption = (
            f"The data (grey) and the fitted model (red) at the peak, {_peak(stat_map)}. The "
            "fitted drift and confounds are removed from both. Because the peak was selected for "
            "its statistic, the fit looks better here than it is in general."
        )
        if len(series.data) > model_checks.MOST_VOLUMES:
            caption += (
                f" Of {len(series.data):,} volumes, only the stretch with the largest fitted "
                "response is shown."
            )
        yield Picture("peakFit", caption, partial(model_checks.data_and_fit, series))


def curve_parts(curves: Sequence[MeanResponse]) -> Iterator[Part]:
    yield tag("h3", "Responses")
    caption = (
        f"Each estimated response is averaged over the {curves[0].n_voxels} voxels that respond "
        "most strongly, and is shown with their mean standard error. Selecting the voxels in this "
        "way inflates the size of the response."
    )
    yield Picture(
        "responses", caption, partial(model_checks.fitted_responses, curves[:MOST_CURVES])
    )
    if len(curves) > MOST_CURVES:
        yield tag("p", f"{len(curves) - MOST_CURVES} more responses are not drawn.")
