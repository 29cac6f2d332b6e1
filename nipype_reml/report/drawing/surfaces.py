"""Values on the cortex, drawn on its mesh by nilearn."""

import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.io.images.space import Space
from nipype_reml.io.meshes import SIDES, Surface, structures
from nipype_reml.report.drawing.colours import BAR_ROOM, Shown, add_colour_bar
from nipype_reml.report.drawing.style import WIDTH

_GREY = 0.8


class Hemisphere(NamedTuple):
    """A hemisphere to draw: ``rows`` of a space's values lie at ``vertices`` of its ``mesh``."""

    side: str
    mesh: Any
    rows: Any
    vertices: Ints

    def on_mesh(self, flat: Floats) -> Floats:
        values = np.zeros(len(self.mesh.coordinates))
        values[self.vertices] = flat[self.rows]
        return values


def _mesh(source: Any, side: str) -> Any:
    """nilearn's mesh from a file's name, "fsaverage5" or a mesh; None if it cannot be read."""
    from nilearn import datasets, surface

    if not isinstance(source, str):
        return source
    if source == "fsaverage5":  # it comes with nilearn
        source = datasets.fetch_surf_fsaverage("fsaverage5")[f"infl_{SIDES[side]}"]
    try:
        return surface.load_surf_mesh(source)
    except Exception:  # nibabel and its XML parser raise any kind
        return None


def hemispheres(space: Space, meshes: Mapping[str, Any]) -> list[Hemisphere]:
    """The space's hemispheres that have a mesh of the right size; none without nilearn."""
    if not meshes or find_spec("nilearn") is None:
        return []
    drawable = []
    for part in structures(space, next(iter(meshes)) if len(meshes) == 1 else ""):
        if not isinstance(part, Surface) or part.side not in meshes:
            continue
        mesh = _mesh(meshes[part.side], part.side)
        if mesh is not None and part.fits(len(mesh.coordinates)):
            drawable.append(Hemisphere(SIDES[part.side], mesh, part.rows, part.vertices))
    return drawable


def draw_surfaces(shown: Shown, parts: list[Hemisphere]) -> Figure:
    """Draw the lateral and medial views of each hemisphere."""
    from nilearn.plotting import plot_surf, plot_surf_contours

    values, passes = np.zeros((2, shown.space.size))
    values[shown.voxels] = shown.values
    passes[shown.voxels] = shown.passes
    scale = shown.scale
    views = [(part, view) for part in parts for view in ("lateral", "medial")]
    figure = Figure(figsize=(WIDTH, 3.75 / len(parts) ** 0.8))
    width = (1 - BAR_ROOM / WIDTH) / len(views)
    for number, (part, view) in enumerate(views):
        axes = figure.add_axes((number * width, 0, width, 1), projection="3d")
        where = {"hemi": part.side, "view": view, "axes": axes, "figure": figure}
        colours = {"cmap": scale.colour_map(_GREY), "vmin": scale.low, "vmax": scale.high}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plot_surf(part.mesh, part.on_mesh(values), colorbar=False, **colours, **where)
            if (region := part.on_mesh(passes)).any():
                plot_surf_contours(part.mesh, region, levels=[1], colors=["black"], **where)
        figure.text((number + 0.5) * width, 0.03, f"{part.side}, {view}", ha="center")
    add_colour_bar(figure, scale, "black", _GREY)
    return figure
