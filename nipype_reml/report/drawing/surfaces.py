"""Values on the cortex, drawn on its mesh by nilearn."""

import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.io.images.space import Space
from nipype_reml.io.meshes import SIDES, Surface, structures
from nipype_reml.report.drawing.colours import BAR_ROOM, ColourScale, DisplayedMap, add_colour_bar
from nipype_reml.report.drawing.style import WIDTH

_GREY = 0.85
_SHADING = 0.4  # how much darker a triangle is, if it is seen edge on
_VIEWS = ("lateral", "medial")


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
    only_side = next(iter(meshes)) if len(meshes) == 1 else ""
    for part in structures(space, only_side):
        if not isinstance(part, Surface) or part.side not in meshes:
            continue
        mesh = _mesh(meshes[part.side], part.side)
        if mesh is not None and part.fits(len(mesh.coordinates)):
            drawable.append(Hemisphere(SIDES[part.side], mesh, part.rows, part.vertices))
    return drawable


def _face_colours(mesh: Any, values: Floats, passes: Bools, scale: ColourScale) -> Floats:
    """The red, green and blue of each triangle, from the ``values`` of the mesh's vertices.

    A triangle that has a significant vertex shows that vertex, and those around it are black. So
    even a single vertex is outlined, which nilearn's contours refuse.
    """
    faces = np.asarray(mesh.faces)
    corners = np.asarray(mesh.coordinates, float)[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 0]) / np.linalg.norm(normals, axis=1).clip(min=1e-12)
    grey = _GREY - _SHADING * (1 - facing)

    n_passing = passes[faces].sum(axis=1)
    is_significant = n_passing > 0
    mean_of_passing = (values * passes)[faces].sum(axis=1) / n_passing.clip(min=1)
    shown = np.where(is_significant, mean_of_passing, values[faces].mean(axis=1))
    colours = scale.over(shown, grey)

    is_in_region = np.zeros(len(values), bool)
    is_in_region[faces[is_significant]] = True
    colours[is_in_region[faces].any(axis=1) & ~is_significant] = 0
    return colours


def draw_surfaces(shown: DisplayedMap, parts: list[Hemisphere]) -> Figure:
    """Draw the lateral and medial views of each hemisphere."""
    from nilearn.plotting import plot_surf

    values, passes = np.zeros((2, shown.space.size))
    values[shown.voxels] = shown.values
    passes[shown.voxels] = shown.passes
    figure = Figure(figsize=(WIDTH, 3.75 / len(parts) ** 0.8))
    width = (1 - BAR_ROOM / WIDTH) / (len(parts) * len(_VIEWS))
    left = 0.0
    for part in parts:
        on_mesh = part.on_mesh(values), part.on_mesh(passes) > 0
        colours = _face_colours(part.mesh, *on_mesh, shown.scale)
        for view in _VIEWS:
            axes = figure.add_axes((left, 0, width, 1), projection="3d")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                plot_surf(part.mesh, hemi=part.side, view=view, axes=axes, colorbar=False)
            axes.collections[0].set(facecolor=colours, edgecolor=colours)
            figure.text(left + width / 2, 0.03, f"{part.side}, {view}", ha="center")
            left += width
    add_colour_bar(figure, shown.scale, "black", _GREY)
    return figure
