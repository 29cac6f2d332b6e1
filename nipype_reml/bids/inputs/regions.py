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
_KEPT = 4
_NOISE_IMAGES = {"parcels": "--parcels", "ab": "--abfile"}
_UNFOLDED = ("inflated", "sphere", "flat")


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


class Regions:
    """The user's masks, atlases and meshes. The last few are kept, since most subjects share them.

    ``subjects`` lists the labels of the study's subjects. Warnings go to ``notes``.
    """

    def __init__(
        self, analysis: Analysis, subjects: Callable[[], Collection[str]], notes: list[str]
    ) -> None:
        self.mask_files = UserFiles(analysis.mask, "--mask", subjects)
        self.atlas_files = UserFiles(analysis.atlas, "--atlas", subjects)
        self.mesh_files = UserFiles(analysis.mesh, "--mesh", subjects)
        self._noise_files = {
            name: UserFiles([Path(given)], flag, subjects)
            for name, flag in _NOISE_IMAGES.items()
            if isinstance(given := analysis.fit.get(name), str | Path)
            and not str(given).startswith("=")  # a fixed pair, =a,b
        }
        self._notes = notes
        self._read_mesh = lru_cache(_KEPT)(read_mesh)
        self._read_meshes = lru_cache(_KEPT)(read_meshes)
        self._images: dict[object, tuple[Any, list[str]]] = {}  # each with its warnings
        # A fault in a file that all the subjects share is one of the request.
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
        own_notes: list[str],
    ) -> Image | None:
        notes: list[str] = []
        path = files.image_for(subject, entities, notes)
        if path is None:
            return None
        key = files.flag, path, grid_key(space)
        if key not in self._images:
            if files.are_subjects_own and len(self._images) > _KEPT:
                self._images.clear()
            with about(files.flag), collected_warnings() as warnings, unheard():
                self._images[key] = read(path, space), warnings
        image, warnings = self._images[key]
        all_notes = own_notes if files.are_subjects_own else self._notes
        all_notes += [note for note in (*notes, *warnings) if note not in all_notes]
        return image

    def mask(
        self, subject: str, entities: Entities, space: Space, notes: list[str]
    ) -> MaskFile | None:
        """A subject's mask. The warnings on a file of their own go to these ``notes``."""
        return self._image(self.mask_files, _mask_file, subject, entities, space, notes)

    def atlas(
        self, subject: str, entities: Entities, space: Space, notes: list[str]
    ) -> AtlasFile | None:
        """As `mask`, for their atlas."""
        return self._image(self.atlas_files, _atlas_file, subject, entities, space, notes)

    def noise_images(self, subject: str) -> dict[str, str]:
        """A subject's files for those noise options that take an image, by the options' names."""
        return {name: str(own.of_subject(subject)[0]) for name, own in self._noise_files.items()}

    def meshes_to_smooth(self, run: Run, space: Space, notes: list[str]) -> list[str]:
        """The meshes to smooth a run along: --mesh, or else the subject's, or the template's."""
        side = run.entities.get("hemi", "")
        meshes = self.given_meshes(self.mesh_files.of_subject(run.entities["sub"]))
        if not meshes and structures(space):
            sources = meshes_of(run, TO_SMOOTH_ON)
            if TEMPLATE in sources.values() and find_spec("nilearn") is None:
                sources = {}
            meshes = {
                hemisphere: self._read_mesh(mesh_file(hemisphere, name))[0]
                for hemisphere, name in sources.items()
            }
            if TEMPLATE in sources.values():
                notes.append(
                    "the subject has no mesh, so the data are smoothed along the template's. That "
                    "is less folded, so the smoothing reaches further"
                )
        with about(f"--smoothing of {run.bold.name}"):
            geometry = smoothable(Geometry(space, meshes, side), "--mesh")
        names = {mesh.name for mesh in geometry.meshes.values()}
        used = [
            meshes[hemisphere].name
            for hemisphere in sorted(meshes)
            if meshes[hemisphere].name in names
        ]
        if unfolded := [name for name in used if any(w in Path(name).name for w in _UNFOLDED)]:
            notes.append(
                f"distances on {listed(unfolded)} are not the cortex's. Use a midthickness"
            )
        return used


def geometry_of(run: Run, space: Space, smoothed_along: Sequence[str]) -> Geometry:
    """What joins a subject's values into clusters. Without a usable mesh, vertices stand alone."""
    side = run.entities.get("hemi", "")
    sources = {} if smoothed_along else meshes_of(run, TO_MEASURE_ON)
    if TEMPLATE in sources.values() and find_spec("nilearn") is None:
        sources = {}
    with suppress(InputError):  # as in a dataset that was fetched in part
        meshes = read_meshes(smoothed_along)
        meshes |= {own: read_mesh(mesh_file(own, name))[0] for own, name in sources.items()}
        return Geometry(space, meshes, side)
    return Geometry(space, {}, side)


def grid_key(space: Space) -> str:
    """A key that is equal for runs and maps on one grid, whatever their timing and history."""
    return repr(replace(space, history="", tr=0.0, start=0.0, slice_times=[]))
