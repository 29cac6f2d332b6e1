"""Where a dataset's values lie, and which of them touch: in volumes, on surfaces and in CIFTI."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.spatial.neighbours import Neighbours, grid_edges, mesh_edges
from nipype_reml.errors import InputError, listed
from nipype_reml.io.images.space import Space
from nipype_reml.io.meshes import Mesh, Surface, Voxels, structures


class Places(NamedTuple):
    """The location and size of each of n voxels or vertices.

    ``points`` is n × 3, in millimetres. The other fields have length n: the structure's name, the
    vertex number, the voxel's volume in mm³ and the vertex's area in mm². What is not known, or
    does not apply, is NaN or an empty name.
    """

    structures: np.ndarray
    vertices: Floats
    points: Floats
    volumes: Floats
    areas: Floats


class Geometry:
    """The structures of a dataset (hemispheres, nuclei), and which of its values are adjacent.

    Values in different structures are never adjacent.

    Parameters
    ----------
    space : Space
    meshes : mapping
        The surface meshes by side, "L" or "R". A mesh that does not fit the data is refused.
    side : str
        The hemisphere of a single surface, for files whose header does not name it.
    is_one_subjects : bool
        Whether the meshes are one subject's. They then give the adjacency of vertices, but not the
        group's coordinates or areas.
    """

    def __init__(
        self,
        space: Space,
        meshes: Mapping[str, Mesh],
        side: str = "",
        is_one_subjects: bool = False,
    ) -> None:
        self.space = space
        self.is_one_subjects = is_one_subjects
        self._structures = structures(space, side)
        surfaces = [part for part in self._structures if isinstance(part, Surface)]
        self.has_surface = bool(surfaces)
        names = listed([mesh.name for mesh in meshes.values()])
        if meshes and not surfaces:
            raise InputError(f"{names}: the maps are not surface data, so a mesh cannot be used")
        self.meshes: dict[str, Mesh] = {}  # by the names of the surfaces
        for surface in surfaces if meshes else ():
            mesh = meshes.get(surface.side)
            if len(meshes) == len(surfaces) == 1 and "" in (surface.side, *meshes):
                (mesh,) = meshes.values()
            if mesh is None:
                raise InputError(f"{names}: no mesh could be matched to the maps' {surface.name}")
            if not surface.fits(len(mesh.points)):
                raise InputError(
                    f"{mesh.name} has {len(mesh.points):,} vertices, but the maps' {surface.name} "
                    f"has {surface.n_vertices or surface.vertices.max() + 1:,}"
                )
            self.meshes[surface.name] = mesh
        self.lacks_mesh = self.has_surface and not meshes
        self.has_neighbours = (
            space.has_neighbours or bool(self._structures)
        ) and not self.lacks_mesh

    def parts(self, voxels: Ints) -> Iterator[tuple[slice, Surface | Voxels]]:
        """For each structure, the slice of ``voxels`` in it, and the structure cut down to them.

        ``voxels`` are ascending flat indices. A volume is one structure.
        """
        if self.space.has_neighbours:
            indices = np.array(np.unravel_index(voxels, self.space.shape, order="F"))
            everywhere = slice(0, len(voxels))
            yield everywhere, Voxels("", everywhere, indices, self.space.affine)
        for part in self._structures:
            within = slice(*np.searchsorted(voxels, [part.rows.start, part.rows.stop]))
            rows = voxels[within] - part.rows.start
            if isinstance(part, Surface):
                yield within, part._replace(vertices=part.vertices[rows])
            else:
                yield within, part._replace(indices=part.indices[:, rows])

    def neighbours(self, voxels: Ints) -> Neighbours:
        """The adjacency of ``voxels``, by position in that array; none without `has_neighbours`."""
        edges: list[Ints] = [np.zeros((2, 0), int)]
        for within, part in self.parts(voxels) if self.has_neighbours else ():
            if isinstance(part, Surface):
                triangles = self.meshes[part.name].triangles
                edges.append(within.start + mesh_edges(triangles, part.vertices))
            else:
                edges.append(within.start + grid_edges(part.indices))
        return Neighbours(len(voxels), np.hstack(edges))

    def places(self, voxels: Ints) -> Places:
        """The location and size of each of ``voxels``, which are ascending flat indices."""
        vertices, volumes, areas = np.full((3, len(voxels)), np.nan)
        points = np.full((len(voxels), 3), np.nan)
        names = np.full(len(voxels), "", object)
        for within, part in self.parts(voxels):
            names[within] = part.name
            if isinstance(part, Voxels):
                points[within] = part.indices.T @ part.affine[:3, :3].T + part.affine[:3, 3]
                volumes[within] = abs(np.linalg.det(part.affine[:3, :3]))
                continue
            vertices[within] = part.vertices
            if mesh := self.meshes.get(part.name):
                points[within] = mesh.points[part.vertices]
                areas[within] = mesh.vertex_areas()[part.vertices]
        return Places(names, vertices, points, volumes, areas)


def smoothable(geometry: Geometry, mesh_option: str) -> Geometry:
    """Return ``geometry``, or refuse it for smoothing if its adjacency is not known."""
    if geometry.lacks_mesh:
        raise InputError(f"the surface has no mesh to smooth along. Give one with {mesh_option}")
    if not geometry.has_neighbours:
        raise InputError(
            f"it cannot be smoothed: it has {geometry.space}, "
            "and its file does not say which of them are neighbours"
        )
    return geometry
