"""Results as HTML: a statistical map with its clusters, and response curves."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec

import numpy as np

from nipype_reml.errors import counted
from nipype_reml.report import figures
from nipype_reml.report.backdrop import Backdrop
from nipype_reml.report.content import MeanResponse, StatMap
from nipype_reml.report.markup import bullets, captioned, image, tag

_MOST_CURVES = 16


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


def map_parts(stat_map: StatMap, backdrop: Backdrop, is_drawn: bool) -> Iterator[str]:
    """Yield a map's result as plain text for the summary table, and then its HTML."""
    space, voxels, values = stat_map.space, stat_map.voxels, stat_map.values
    threshold = stat_map.cutoff
    heading = tag("h3", stat_map.name) + bullets(stat_map.details)
    n_passing = int(np.count_nonzero(np.abs(values) >= threshold))
    if not n_passing:
        yield "nothing"
        yield heading + tag("p", f"{stat_map.symbol}: nothing passes {stat_map.criterion}.")
        return

    top = np.abs(values).argmax()
    passing = counted(n_passing, space.unit)
    yield f"{passing} of {len(voxels):,}; peak {values[top]:.2f} at {_place(stat_map, voxels[top])}"
    yield heading
    caption = f"{stat_map.symbol}: {passing} pass {stat_map.criterion}"
    if stat_map.null:
        caption += f", at a magnitude of {threshold:.2f}"
    if not is_drawn:
        yield tag("p", f"{caption}. Only the first maps of a model are drawn.")
        yield from stat_map.clusters
        return
    if backdrop.volumes and space.has_neighbours:
        caption += f". Drawn over {backdrop.label}"
    figure = stat_map.figure or figures.brain_map(space, voxels, values, threshold, backdrop)
    yield captioned(figure, caption)
    if backdrop.is_in_mni and min(space.shape) > 1 and find_spec("nilearn"):
        yield image(figures.glass_brain(space, voxels, values, threshold), "glass brain")
    yield from stat_map.clusters


def curve_parts(curves: Sequence[MeanResponse]) -> Iterator[str]:
    yield tag("h3", "Responses")
    caption = (
        f"Each is the mean over the {curves[0].n_voxels} voxels that respond most, with their mean "
        "standard error. Choosing them so overstates the size"
    )
    yield captioned(figures.responses(curves[:_MOST_CURVES]), caption)
    if len(curves) > _MOST_CURVES:
        yield tag("p", f"{len(curves) - _MOST_CURVES} more responses are not drawn.")
