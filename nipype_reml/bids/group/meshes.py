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


def _candidate_meshes(model: GroupModel) -> Iterator[dict[str, str]]:
    """Yield meshes to try, by hemisphere: each subject's, and last the template's.

    Any will do for clusters, since meshes in a common space have the same edges.
    """
    templates = []
    for estimate in model.inputs:
        sources = meshes_of(estimate.runs[0], TO_MEASURE_ON)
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

    def _from_option(self, model: GroupModel, space: Space, side: str) -> Geometry:
        files = self._regions.mesh_files
        first_subject = model.subjects[0].removeprefix("sub-")
        paths = [subjects_file(path, first_subject) for path in files.paths]
        is_individual = files.are_subjects_own or any(map(files.owner_of, paths))
        meshes = self._regions.given_meshes(paths)
        with about("--mesh"):
            return Geometry(space, meshes, side, is_individual)

    def _from_derivatives(self, model: GroupModel, space: Space, side: str) -> Geometry:
        errors = []
        for sources in _candidate_meshes(model):
            is_individual = TEMPLATE not in sources.values()
            try:
                meshes = {}
                for hemisphere, name in sources.items():
                    meshes[hemisphere] = read_mesh(mesh_file(hemisphere, name))[0]
                return Geometry(space, meshes, side, is_individual)
            except InputError as error:  # as in a dataset that was downloaded in part
                errors.append(str(error))
        if errors and self._permutations:
            self._notes.append(f"the meshes in the preprocessed data cannot be used: {errors[0]}")
        return Geometry(space, {}, side)

    def for_model(self, model: GroupModel, space: Space) -> Geometry:
        key = model.entities.get("hemi"), model.entities.get("space"), grid_key(space)
        if key in self._found:
            return self._found[key]
        side = model.entities.get("hemi", "")
        if self._regions.mesh_files.paths:
            geometry = self._from_option(model, space, side)
        else:
            geometry = self._from_derivatives(model, space, side)
        self._found[key] = geometry
        if self._permutations:
            self._notes.extend(self._permutations.check(geometry, "--mesh"))
        return geometry
