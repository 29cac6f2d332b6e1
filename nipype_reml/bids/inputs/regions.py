"""The images that the user gives beside the data: masks, atlases and meshes."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from nipype_reml.bids.inputs.anatomy import (
    TEMPLATE,
    TO_MEASURE_ON,
    TO_SMOOTH_ON,
    mesh_file,
    meshes_of,
)
from nipype_reml.bids.inputs.names import Entities
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.inputs.user_files import UserFiles, names_table
from nipype_reml.engine.arrays import Bools
from nipype_reml.errors import InputError, about, collected_warnings, listed, unheard
from nipype_reml.io.geometry import Geometry, smoothable
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import NEAREST, read_mask
from nipype_reml.io.meshes import Mesh, read_mesh, read_meshes, structures
from nipype_reml.io.regions import Atlas, read_atlas
from nipype_reml.options.study import Analysis

Image = TypeVar("Image")
_CACHE_SIZE = 4
_NOISE_IMAGES = {"parcels": "--parcels", "ab": "--abfile"}
_DISTORTED_MESHES = ("inflated", "sphere", "flat")


class MaskFile(NamedTuple):
    path: Path
    is_inside: Bools


class AtlasFile(NamedTuple):
    path: Path
    atlas: Atlas


def _mask_file(path: Path, space: Space) -> MaskFile:
    return MaskFile(path, read_mask(path, space, "the data", resample=NEAREST))


def _atlas_file(path: Path, space: Space) -> AtlasFile:
    return AtlasFile(path, read_atlas(path, names_table(path), space))


def _available_meshes(run: Run, kinds: Sequence[str]) -> dict[str, str]:
    """As `meshes_of`, but empty if the template is needed and nilearn is not installed."""
    sources = meshes_of(run, kinds)
    if TEMPLATE in sources.values() and find_spec("nilearn") is None:
        return {}
    return sources


def _read_sources(sources: dict[str, str], read: Callable[[str], Any]) -> dict[str, Mesh]:
    return {side: read(mesh_file(side, source))[0] for side, source in sources.items()}


def _distorts_distances(mesh_path: str) -> bool:
    return any(kind in Path(mesh_path).name for kind in _DISTORTED_MESHES)


class Regions:
    """The user's masks, atlases and meshes. The last few are cached, as subjects share them.

    ``subjects`` lists the labels of the study's subjects. Warnings go to ``notes``.
    """

    def __init__(
        self, analysis: Analysis, subjects: Callable[[], Collection[str]], notes: list[str]
    ) -> None:
        self.mask_files = UserFiles(analysis.mask, "--mask", subjects)
        self.atlas_files = UserFiles(analysis.atlas, "--atlas", subjects)
        self.mesh_files = UserFiles(analysis.mesh, "--mesh", subjects)
        self._noise_files: dict[str, UserFiles] = {}
        for name, flag in _NOISE_IMAGES.items():
            given = analysis.fit.get(name)
            # "=a,b" gives fixed ARMA parameters, and names no file.
            if isinstance(given, str | Path) and not str(given).startswith("="):
                self._noise_files[name] = UserFiles([Path(given)], flag, subjects)
        self._notes = notes
        self._read_mesh = lru_cache(_CACHE_SIZE)(read_mesh)
        self._read_meshes = lru_cache(_CACHE_SIZE)(read_meshes)
        self._images: dict[object, tuple[Any, list[str]]] = {}  # each with its warnings
        # Check the shared files now, so that an error stops the command and not every subject.
        for files in (self.mask_files, self.atlas_files):
            if not files.are_subjects_own:
                files.by_side(files.paths)
        if not self.mesh_files.are_subjects_own:
            self.given_meshes(analysis.mesh)

    def given_meshes(self, paths: Sequence[Path]) -> dict[str, Mesh]:
        with about("--mesh"):
            return self._read_meshes(tuple(paths))

    def _image(
        self,
        files: UserFiles,
        read: Callable[[Path, Space], Image],
        subject: str,
        entities: Entities,
        space: Space,
        subject_notes: list[str],
    ) -> Image | None:
        notes: list[str] = []
        path = files.image_for(subject, entities, notes)
        if path is None:
            return None
        key = files.flag, path, grid_key(space)
        if key not in self._images:
            if files.are_subjects_own and len(self._images) > _CACHE_SIZE:
                self._images.clear()
            with about(files.flag), collected_warnings() as warnings, unheard():
                self._images[key] = read(path, space), warnings
        image, warnings = self._images[key]
        all_notes = subject_notes if files.are_subjects_own else self._notes
        all_notes += [note for note in (*notes, *warnings) if note not in all_notes]
        return image

    def mask(
        self, subject: str, entities: Entities, space: Space, notes: list[str]
    ) -> MaskFile | None:
        """A subject's mask. If each subject has their own, its warnings go to these ``notes``."""
        return self._image(self.mask_files, _mask_file, subject, entities, space, notes)

    def atlas(
        self, subject: str, entities: Entities, space: Space, notes: list[str]
    ) -> AtlasFile | None:
        """As `mask`, for their atlas."""
        return self._image(self.atlas_files, _atlas_file, subject, entities, space, notes)

    def noise_images(self, subject: str) -> dict[str, str]:
        """A subject's files for those noise options that take an image, by the options' names."""
        return {
            name: str(files.of_subject(subject)[0]) for name, files in self._noise_files.items()
        }

    def meshes_to_smooth(self, run: Run, space: Space, notes: list[str]) -> list[str]:
        """The meshes to smooth a run along: --mesh, or else the subject's, or the template's."""
        side = run.entities.get("hemi", "")
        meshes = self.given_meshes(self.mesh_files.of_subject(run.entities["sub"]))
        if not meshes and structures(space):
            sources = _available_meshes(run, TO_SMOOTH_ON)
            meshes = _read_sources(sources, self._read_mesh)
            if TEMPLATE in sources.values():
                notes.append(
                    "the subject has no surface mesh, so the data are smoothed along the "
                    "template's. The template is less folded, so the smoothing reaches further"
                )
        with about(f"--smoothing of {run.bold.name}"):
            geometry = smoothable(Geometry(space, meshes, side), "--mesh")
        needed = {mesh.name for mesh in geometry.meshes.values()}
        used = []
        for hemisphere in sorted(meshes):
            if meshes[hemisphere].name in needed:
                used.append(meshes[hemisphere].name)
        distorted = list(filter(_distorts_distances, used))
        if distorted:
            notes.append(
                f"distances on {listed(distorted)} differ from those along the cortex, which "
                "distorts the smoothing. Use a midthickness surface"
            )
        return used


def geometry_of(run: Run, space: Space, smoothed_along: Sequence[str]) -> Geometry:
    """The neighbourhoods for a subject's clusters. Without a usable mesh, vertices have none."""
    side = run.entities.get("hemi", "")
    sources = {} if smoothed_along else _available_meshes(run, TO_MEASURE_ON)
    with suppress(InputError):  # a mesh may be missing from a partly downloaded dataset
        meshes = read_meshes(smoothed_along)
        meshes |= _read_sources(sources, read_mesh)
        return Geometry(space, meshes, side)
    return Geometry(space, {}, side)


def grid_key(space: Space) -> str:
    """A key that is equal for runs and maps on one grid, whatever their timing and history."""
    return repr(replace(space, history="", tr=0.0, start=0.0, slice_times=[]))
