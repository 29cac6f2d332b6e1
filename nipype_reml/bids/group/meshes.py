"""The meshes on which a group's surfaces form clusters: from --mesh, or from the derivatives."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from importlib.util import find_spec

from nipype_reml.bids.group.records import GroupModel, GroupRequest
from nipype_reml.bids.inputs.anatomy import TO_MEASURE_ON, meshes_of
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.space import Space
from nipype_reml.io.meshes import SIDES, Mesh, read_mesh, read_meshes
from nipype_reml.stages.group.geometry import Geometry

_TEMPLATE = "fsaverage5"  # it comes with nilearn


def _read(sources: Mapping[str, str]) -> dict[str, Mesh]:
    meshes = {}
    for side, source in sources.items():
        if source == _TEMPLATE:
            from nilearn.datasets import fetch_surf_fsaverage

            source = fetch_surf_fsaverage(_TEMPLATE)[f"pial_{SIDES[side]}"]
        meshes[side], _ = read_mesh(source)
    return meshes


def _candidates(model: GroupModel) -> Iterator[dict[str, str]]:
    """Each subject's files, and last the template. In a common space they have the same edges."""
    templates = []
    for result in model.inputs:
        sources = meshes_of(result.runs[0], TO_MEASURE_ON)
        if _TEMPLATE in sources.values():
            templates.append(sources)
        elif sources:
            yield sources
    if templates and find_spec("nilearn"):
        yield templates[0]


class Geometries:
    """Finds the geometry of each space once. Warnings go to ``notes``."""

    def __init__(self, request: GroupRequest, notes: list[str]) -> None:
        self._permutations = request.permutations
        self._notes = notes
        with about("--mesh"):
            self._given = read_meshes(request.meshes)
        self._found: dict[object, Geometry] = {}

    def _find(self, model: GroupModel, space: Space) -> Geometry:
        side = model.entities.get("hemi", "")
        if self._given:
            with about("--mesh"):
                return Geometry(space, self._given, side)
        faults = []
        for sources in _candidates(model):
            try:
                return Geometry(space, _read(sources), side, _TEMPLATE not in sources.values())
            except InputError as fault:  # as in a dataset that was fetched in part
                faults.append(str(fault))
        if faults and self._permutations:
            self._notes.append(f"the derivatives' meshes cannot be used: {faults[0]}")
        return Geometry(space, {}, side)

    def of(self, model: GroupModel, space: Space) -> Geometry:
        key = (
            model.entities.get("hemi"),
            model.entities.get("space"),
            repr(replace(space, history="")),
        )
        if key not in self._found:
            self._found[key] = self._find(model, space)
            if self._permutations:
                self._notes.extend(self._permutations.check(self._found[key], "--mesh"))
        return self._found[key]
