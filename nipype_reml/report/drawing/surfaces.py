"""Values on the cortex, drawn on its mesh by nilearn."""

import warnings
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.io.images.space import Space
from nipype_reml.report.drawing.slices import add_colour_bar, colour_scale
from nipype_reml.report.drawing.style import DPI

_SIDES = {"L": "left", "R": "right"}


class Hemisphere(NamedTuple):
    """``values`` has one for each vertex of ``mesh``."""

    side: str
    mesh: Any
    values: Floats


def _cortex(space: Space, sides: list[str]) -> Iterator[tuple[str, Any, Ints, int | None]]:
    """For each hemisphere: its rows, their vertices, and how many the mesh has, if known."""
    if "hemispheres" in space.details:
        first = 0
        for side, size in space.details["hemispheres"].items():
            yield side, slice(first, first + size), np.arange(size), size
            first += size
    elif space.kind == "surface" and len(sides) == 1:
        nodes = np.array(space.details.get("nodes", range(space.size)))
        yield sides[0], slice(None), nodes, None if "nodes" in space.details else space.size
    if space.kind == "grayordinates":
        from nibabel.cifti2.parse_cifti2 import Cifti2Parser

        parser = Cifti2Parser()
        parser.parse(string=space.details["xml"].encode())
        for name, rows, part in parser.header.get_axis(1).iter_structures():
            for side in sides:
                if name == f"CIFTI_STRUCTURE_CORTEX_{_SIDES[side].upper()}":
                    yield side, rows, part.vertex, part.nvertices[name]


def _mesh(source: Any, side: str) -> Any:
    """None if it cannot be read."""
    from nilearn import datasets, surface

    if not isinstance(source, str):
        return source
    if source == "fsaverage5":  # it comes with nilearn
        source = datasets.fetch_surf_fsaverage("fsaverage5")[f"infl_{_SIDES[side]}"]
    try:
        return surface.load_surf_mesh(source)
    except Exception:  # nibabel and its XML parser raise any kind
        return None


def hemispheres(
    space: Space, voxels: Ints, values: Floats, meshes: Mapping[str, Any]
) -> list[Hemisphere]:
    """Those for which there is a mesh of the right size. There are none without nilearn."""
    if not meshes or find_spec("nilearn") is None:
        return []
    flat = np.zeros(space.size)
    flat[voxels] = values
    drawable = []
    for side, rows, vertices, n_vertices in _cortex(space, list(meshes)):
        mesh = _mesh(meshes[side], side)
        size = 0 if mesh is None else len(mesh.coordinates)
        if size > vertices.max() and n_vertices in (None, size):
            on_mesh = np.zeros(size)
            on_mesh[vertices] = flat[rows]
            drawable.append(Hemisphere(_SIDES[side], mesh, on_mesh))
    return drawable


def draw_surfaces(parts: list[Hemisphere], threshold: float) -> Figure:
    """Each hemisphere from the side and from the middle."""
    from nilearn.plotting import plot_surf

    scale = colour_scale(np.concatenate([part.values for part in parts]), threshold)
    views = [(part, view) for part in parts for view in ("lateral", "medial")]
    figure = Figure(figsize=(10, 5 / len(parts) ** 0.8 * 0.75), dpi=DPI)
    width = 0.92 / len(views)
    for number, (part, view) in enumerate(views):
        axes = figure.add_axes((number * width, 0, width, 1), projection="3d")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plot_surf(
                part.mesh,
                part.values,
                hemi=part.side,
                view=view,
                cmap=scale.cmap,
                vmin=scale.norm.vmin,
                vmax=scale.norm.vmax,
                threshold=threshold,
                colorbar=False,
                axes=axes,
                figure=figure,
            )
        figure.text((number + 0.5) * width, 0.03, f"{part.side}, {view}", ha="center")
    add_colour_bar(figure, scale, "black")
    return figure
