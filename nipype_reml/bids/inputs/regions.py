"""The images that the user gives beside the data: masks, atlases and meshes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from nipype_reml.bids.inputs.anatomy import (
    TEMPLATE,
    TO_MEASURE_ON,
    TO_SMOOTH_ON,
    mesh_file,
    meshes_of,
)
from nipype_reml.bids.inputs.inheritance import Tree, choose
from nipype_reml.bids.inputs.names import Entities, FileName
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.engine.arrays import Bools
from nipype_reml.errors import InputError, about, collected_warnings, listed
from nipype_reml.io.geometry import Geometry, smoothable
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.masks import NEAREST, read_mask
from nipype_reml.io.meshes import SIDES, read_mesh, read_meshes, side_of, structures
from nipype_reml.io.regions import Atlas, read_atlas, table_beside

_UNFOLDED = ("inflated", "sphere", "flat")


class MaskFile(NamedTuple):
    path: Path
    is_inside: Bools


class AtlasFile(NamedTuple):
    path: Path
    atlas: Atlas


def names_table(atlas: Path) -> Path | None:
    """The TSV file of an atlas's region names: beside it, or else one that it inherits."""
    if table_beside(atlas).exists():
        return table_beside(atlas)
    name = FileName.parse(atlas.name)
    subjects = [folder for folder in atlas.parents if folder.name.startswith("sub-")]
    tree = Tree(subjects[0].parent if subjects else atlas.parent)
    tables = [
        file
        for file in tree.files_above(atlas.parent.relative_to(tree.root))
        if (file.name.suffix, file.name.extension) == (name.suffix, ".tsv")
        and file.name.applies_to(name)
    ]
    return choose(tables, atlas.name)


def _side(path: Path) -> str:
    space = open_dataset(path).space
    return side_of(space.details.get("structure", ""), str(path)) if space.kind == "surface" else ""


class _HemisphereFiles:
    """The files of --mask or --atlas: one file, or one for each hemisphere."""

    def __init__(self, paths: Sequence[Path], flag: str) -> None:
        self._flag = flag
        with about(flag):
            self._by_side = {_side(path): path for path in paths}
        if len(paths) > 1 and sorted(map(_side, paths)) != list(SIDES):
            raise InputError(f"{flag} takes one file, or one of each hemisphere: {listed(paths)}")

    def choose(self, entities: Entities, notes: list[str]) -> Path | None:
        """The file for data with these entities. One named for an unrelated space is refused."""
        if not self._by_side:
            return None
        side = entities.get("hemi")
        path = self._by_side.get(side) if side in SIDES else next(iter(self._by_side.values()))
        if path is None:
            raise InputError(
                f"{self._flag}: no file is known to be of the {SIDES[side or '']} hemisphere. Give "
                f"{self._flag} for each, with hemi-L and hemi-R in their names"
            )
        named = FileName.parse(path.name).entities
        file_space, data_space = named.get("space", named.get("tpl")), entities.get("space")
        if file_space and data_space and file_space != data_space:
            difference = (
                f"{path.name} is in the space {file_space}, and the data are in {data_space}"
            )
            if file_space[:3] != data_space[:3]:
                raise InputError(f"{self._flag}: {difference}")
            notes.append(f"{difference}. They are taken to be aligned")
        return path


class Regions:
    """The user's masks, atlases and meshes, read once for each grid. Warnings go to ``notes``."""

    def __init__(
        self,
        masks: Sequence[Path],
        atlases: Sequence[Path],
        meshes: Sequence[Path],
        notes: list[str],
    ) -> None:
        self._masks = _HemisphereFiles(masks, "--mask")
        self._atlases = _HemisphereFiles(atlases, "--atlas")
        with about("--mesh"):
            self.meshes = read_meshes(meshes)
        self._notes = notes
        self._read_mesh = lru_cache(2)(read_mesh)  # a subject's fits come one after another
        self._read_masks: dict[object, MaskFile] = {}
        self._read_atlases: dict[object, AtlasFile] = {}

    def _note(self, notes: Sequence[str]) -> None:
        self._notes += [note for note in notes if note not in self._notes]

    def mask(self, entities: Entities, space: Space) -> MaskFile | None:
        notes: list[str] = []
        path = self._masks.choose(entities, notes)
        key = path, grid_key(space)
        if path and key not in self._read_masks:
            with about("--mask"), collected_warnings() as warnings:
                is_inside = read_mask(path, space, "the data", resample=NEAREST)
            notes += warnings
            self._read_masks[key] = MaskFile(path, is_inside)
        self._note(notes)
        return self._read_masks.get(key)

    def atlas(self, entities: Entities, space: Space) -> AtlasFile | None:
        notes: list[str] = []
        path = self._atlases.choose(entities, notes)
        key = path, grid_key(space)
        if path and key not in self._read_atlases:
            with about("--atlas"), collected_warnings() as warnings:
                atlas = read_atlas(path, names_table(path), space)
            notes += warnings
            self._read_atlases[key] = AtlasFile(path, atlas)
        self._note(notes)
        return self._read_atlases.get(key)

    def meshes_to_smooth(self, run: Run, space: Space, notes: list[str]) -> list[str]:
        """The meshes to smooth a run along: --mesh, or else the subject's, or the template's."""
        side = run.entities.get("hemi", "")
        meshes = self.meshes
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
