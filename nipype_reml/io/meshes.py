"""The meshes of surfaces, and the structures that a dataset's values lie in."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.errors import InputError, listed
from nipype_reml.io.files import require_file
from nipype_reml.io.images.dataset import Dataset
from nipype_reml.io.images.space import Space

SIDES = {"L": "left", "R": "right"}
_FREESURFER_TRIANGLES = b"\xff\xff\xfe"
_SIDE_IN_A_NAME = re.compile(r"hemi-([LR])|\.([LR])\.|(?<![a-z])([lr])h(?![a-z])|(left|right)")


class Mesh(NamedTuple):
    """A mesh: ``points`` (vertices × 3, in mm) and ``triangles`` (faces × 3 vertex numbers)."""

    name: str
    points: Floats
    triangles: Ints

    def vertex_areas(self) -> Floats:
        """Each vertex's area in mm²: a third of that of each triangle that it is in."""
        first, second, third = self.points[self.triangles.T]
        areas = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2
        thirds = np.repeat(areas / 3, 3)
        return np.bincount(self.triangles.ravel(), thirds, len(self.points)).astype(float)


def side_of(structure: str, file_name: str = "") -> str:
    """The hemisphere, ``L`` or ``R``, from a structure's name or else a file's; or empty.

    >>> side_of("CortexLeft"), side_of("", "rh.pial"), side_of("", "S1200.L.flat.surf.gii")
    ('L', 'R', 'L')
    """
    for side, word in SIDES.items():
        if re.search(f"cortex_?{word}", structure.lower()):
            return side
    sides = set()
    for groups in _SIDE_IN_A_NAME.findall(Path(file_name).name):
        spelling = "".join(groups)  # only one group matches
        sides.add(spelling[0].upper())
    return sides.pop() if len(sides) == 1 else ""


def side_of_image(image: Dataset) -> str:
    """The `side_of` an image of one surface. It is empty for any other."""
    if image.space.kind != "surface":
        return ""
    return side_of(image.space.details.get("structure", ""), image.name)


def _mesh_arrays(path: Path) -> tuple[Any, Any, str]:
    """The points, the triangles, and the structure that the file names."""
    from nibabel.freesurfer import read_geometry

    from nipype_reml.io.images.gifti import load_gifti
    from nipype_reml.io.images.headers import parsing

    with path.open("rb") as file:
        if file.read(3) == _FREESURFER_TRIANGLES:
            with parsing(path):
                points, triangles = read_geometry(path)[:2]
            return points, triangles, ""
    image = load_gifti(path)
    points = image.get_arrays_from_intent("pointset")
    triangles = image.get_arrays_from_intent("triangle")
    if len(points) != 1 or len(triangles) != 1:
        raise InputError(
            f"{path}: it is not a surface mesh. "
            "Give a file with points and triangles, such as a .surf.gii"
        )
    metadata = {**image.meta, **points[0].meta}
    return points[0].data, triangles[0].data, metadata.get("AnatomicalStructurePrimary") or ""


def read_mesh(path: str | Path) -> tuple[Mesh, str]:
    """Read a GIFTI or FreeSurfer surface. Returns the mesh and its hemisphere (`side_of`)."""
    points, triangles, structure = _mesh_arrays(require_file(path))
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not len(triangles):
        raise InputError(f"{path}: its points and its triangles must each have three columns")
    if triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(f"{path}: its triangles refer to vertices that do not exist")
    mesh = Mesh(str(path), points.astype(float), triangles.astype(int))
    return mesh, side_of(structure, str(path))


def read_meshes(paths: Sequence[str | Path]) -> dict[str, Mesh]:
    """Read one or two meshes, by hemisphere. Two that name no hemisphere are left, then right."""
    meshes = [read_mesh(path) for path in paths]
    sides = [side for _, side in meshes]
    if sides == ["", ""]:
        sides = list(SIDES)
    if len(sides) > 1 and sorted(sides) != list(SIDES):
        raise InputError(
            f"{listed(paths)} must be one mesh for each hemisphere, a left and a right"
        )
    return {side: mesh for side, (mesh, _) in zip(sides, meshes, strict=True)}


class Surface(NamedTuple):
    """A surface structure: the dataset's ``rows`` that lie on it, and each row's vertex.

    ``n_vertices`` is the size of the whole mesh, if known. ``side`` is "L" or "R" for a cortex, and
    empty for any other surface or if it is not known.
    """

    name: str
    rows: slice
    side: str
    vertices: Ints
    n_vertices: int | None

    def fits(self, n_vertices: int) -> bool:
        """Whether a mesh of ``n_vertices`` can be this surface's."""
        return n_vertices > self.vertices.max() and self.n_vertices in (None, n_vertices)


class Voxels(NamedTuple):
    """A volume structure: the dataset's ``rows`` in it, and their grid ``indices`` (3 × rows)."""

    name: str
    rows: slice
    indices: Ints
    affine: Floats


@lru_cache(2)
def _brain_models(xml: str) -> list[Surface | Voxels]:
    from nipype_reml.io.images.cifti import brain_model_axis

    axis = brain_model_axis(xml)
    parts: list[Surface | Voxels] = []
    for key, rows, part in axis.iter_structures():
        rows = slice(*rows.indices(len(axis)))
        name = key.removeprefix("CIFTI_STRUCTURE_").lower().replace("_", " ")
        name = re.sub("(.+) (left|right)", r"\2 \1", name)
        if key in part.nvertices:
            parts.append(Surface(name, rows, side_of(key), part.vertex, part.nvertices[key]))
        else:
            parts.append(Voxels(name, rows, part.voxel.T, part.affine))
    return parts


def structures(space: Space, side: str = "") -> Sequence[Surface | Voxels]:
    """The structures of a surface or of grayordinates; none for a volume or a table.

    ``side`` is the hemisphere of a single surface, if it is known.
    """

    def cortex(side: str, first: int, vertices: Ints, n_vertices: int | None) -> Surface:
        name = f"{SIDES[side]} cortex" if side else "surface"
        return Surface(name, slice(first, first + len(vertices)), side, vertices, n_vertices)

    if space.kind == "grayordinates":
        return _brain_models(space.details["xml"])
    if "hemispheres" in space.details:
        hemispheres = []
        first = 0
        for hemisphere, size in space.details["hemispheres"].items():
            hemispheres.append(cortex(hemisphere, first, np.arange(size), size))
            first += size
        return hemispheres
    if space.kind != "surface":
        return []
    if side not in SIDES:
        side = side_of(space.details.get("structure", ""))
    if "nodes" in space.details:
        return [cortex(side, 0, np.array(space.details["nodes"]), None)]
    return [cortex(side, 0, np.arange(space.size), space.size)]
