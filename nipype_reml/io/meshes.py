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
from nipype_reml.io.images.space import Space

SIDES = {"L": "left", "R": "right"}
_FREESURFER_TRIANGLES = b"\xff\xff\xfe"
_SIDE_IN_A_NAME = re.compile(r"hemi-([LR])|\.([LR])\.|(?<![a-z])([lr])h(?![a-z])|(left|right)")


class Mesh(NamedTuple):
    """``points`` are vertices × 3, in millimetres. ``triangles`` are their numbers, in threes."""

    name: str
    points: Floats
    triangles: Ints

    def vertex_areas(self) -> Floats:
        """Each vertex has a third of each of its triangles."""
        first, second, third = self.points[self.triangles.T]
        areas = np.linalg.norm(np.cross(second - first, third - first), axis=1) / 2
        thirds = np.repeat(areas / 3, 3)
        return np.bincount(self.triangles.ravel(), thirds, len(self.points)).astype(float)


def side_of(structure: str, file_name: str = "") -> str:
    """``L`` or ``R``, from GIFTI's or CIFTI's name of a cortex, or else a file's; or nothing.

    >>> side_of("CortexLeft"), side_of("", "rh.pial"), side_of("", "S1200.L.flat.surf.gii")
    ('L', 'R', 'L')
    """
    if named := re.search("cortex_?(l)eft|cortex_?(r)ight", structure.lower()):
        return named[named.lastindex or 0].upper()
    found = {"".join(match)[0].upper() for match in _SIDE_IN_A_NAME.findall(Path(file_name).name)}
    return found.pop() if len(found) == 1 else ""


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
    points, triangles = (image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle"))
    if len(points) != 1 or len(triangles) != 1:
        raise InputError(f"{path}: it is no mesh, which has points and triangles (a .surf.gii)")
    metadata = {**image.meta, **points[0].meta}
    return points[0].data, triangles[0].data, metadata.get("AnatomicalStructurePrimary") or ""


def read_mesh(path: str | Path) -> tuple[Mesh, str]:
    """A GIFTI or FreeSurfer surface, and its `side_of`."""
    points, triangles, structure = _mesh_arrays(require_file(path))
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not len(triangles):
        raise InputError(f"{path}: its points and its triangles must each have three columns")
    if triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(f"{path}: its triangles name vertices that it lacks")
    mesh = Mesh(str(path), points.astype(float), triangles.astype(int))
    return mesh, side_of(structure, str(path))


def read_meshes(paths: Sequence[str | Path]) -> dict[str, Mesh]:
    """By their sides. Of two that say nothing of theirs, the first is the left."""
    meshes = [read_mesh(path) for path in paths]
    sides = [side for _, side in meshes]
    if sides == ["", ""]:
        sides = list(SIDES)
    if len(sides) > 1 and sorted(sides) != list(SIDES):
        raise InputError(f"{listed(paths)} are not one mesh of each hemisphere")
    return {side: mesh for side, (mesh, _) in zip(sides, meshes, strict=True)}


class Surface(NamedTuple):
    """The ``rows`` of a dataset that lie on ``vertices`` of a mesh of ``n_vertices``, if known.

    ``side`` is that of a cortex. It is empty for any other surface, or if it is not known.
    """

    name: str
    rows: slice
    side: str
    vertices: Ints
    n_vertices: int | None

    def fits(self, n_vertices: int) -> bool:
        return n_vertices > self.vertices.max() and self.n_vertices in (None, n_vertices)


class Voxels(NamedTuple):
    """The ``rows`` of a CIFTI dataset that lie at these ``indices`` (3 × rows) of a grid."""

    name: str
    rows: slice
    indices: Ints
    affine: Floats


@lru_cache(2)
def _brain_models(xml: str) -> list[Surface | Voxels]:
    from nibabel.cifti2.parse_cifti2 import Cifti2Parser

    parser = Cifti2Parser()
    parser.parse(string=xml.encode())
    axis = parser.header.get_axis(1)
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
    """Of surfaces and grayordinates. ``side`` is that of a lone surface, if it is known."""

    def cortex(side: str, first: int, vertices: Ints, n_vertices: int | None) -> Surface:
        name = f"{SIDES[side]} cortex" if side else "surface"
        return Surface(name, slice(first, first + len(vertices)), side, vertices, n_vertices)

    if space.kind == "grayordinates":
        return _brain_models(space.details["xml"])
    if "hemispheres" in space.details:
        sizes = space.details["hemispheres"]
        firsts = np.cumsum([0, *sizes.values()]).tolist()
        pairs = zip(sizes.items(), firsts, strict=False)
        return [cortex(own, first, np.arange(size), size) for (own, size), first in pairs]
    if space.kind != "surface":
        return []
    if side not in SIDES:
        side = side_of(space.details.get("structure", ""))
    if "nodes" in space.details:
        return [cortex(side, 0, np.array(space.details["nodes"]), None)]
    return [cortex(side, 0, np.arange(space.size), space.size)]
