"""The meshes on which a group's surfaces form clusters: from --mesh, or from the derivatives."""

from collections.abc import Iterator
from importlib.util import find_spec

from nipype_reml.bids.group.records import GroupModel
from nipype_reml.bids.inputs.anatomy import TEMPLATE, TO_MEASURE_ON, mesh_file, meshes_of
from nipype_reml.bids.inputs.regions import Regions, grid_key
from nipype_reml.bids.inputs.user_files import subjects_file
from nipype_reml.errors import InputError, about
from nipype_reml.io.geometry import Geometry
from nipype_reml.io.images.space import Space
from nipype_reml.io.meshes import read_mesh
from nipype_reml.stages.group.permutations import Permutations


def _candidates(model: GroupModel) -> Iterator[dict[str, str]]:
    """Yield meshes to try, by hemisphere: each subject's, and last the template's.

    Any will do for clusters, since meshes in a common space have the same edges.
    """
    templates = []
    for result in model.inputs:
        sources = meshes_of(result.runs[0], TO_MEASURE_ON)
        if TEMPLATE in sources.values():
            templates.append(sources)
        elif sources:
            yield sources
    if templates and find_spec("nilearn"):
        yield templates[0]


class Geometries:
    """Finds the geometry of each space once. Warnings go to ``notes``."""

    def __init__(
        self, regions: Regions, permutations: Permutations | None, notes: list[str]
    ) -> None:
        self._regions = regions
        self._permutations = permutations
        self._notes = notes
        self._found: dict[object, Geometry] = {}

    def _find(self, model: GroupModel, space: Space) -> Geometry:
        side = model.entities.get("hemi", "")
        files = self._regions.mesh_files
        if files.paths:
            first_subject = model.subjects[0].removeprefix("sub-")
            paths = [subjects_file(path, first_subject) for path in files.paths]
            is_one_subjects = files.are_subjects_own or any(map(files.owner_of, paths))
            given = self._regions.given_meshes(paths)
            with about("--mesh"):
                return Geometry(space, given, side, is_one_subjects)
        faults = []
        for sources in _candidates(model):
            try:
                meshes = {
                    hemisphere: read_mesh(mesh_file(hemisphere, name))[0]
                    for hemisphere, name in sources.items()
                }
                return Geometry(space, meshes, side, TEMPLATE not in sources.values())
            except InputError as fault:  # as in a dataset that was fetched in part
                faults.append(str(fault))
        if faults and self._permutations:
            self._notes.append(f"the derivatives' meshes cannot be used: {faults[0]}")
        return Geometry(space, {}, side)

    def of(self, model: GroupModel, space: Space) -> Geometry:
        key = model.entities.get("hemi"), model.entities.get("space"), grid_key(space)
        if key not in self._found:
            self._found[key] = self._find(model, space)
            if self._permutations:
                self._notes.extend(self._permutations.check(self._found[key], "--mesh"))
        return self._found[key]
