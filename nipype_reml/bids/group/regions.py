"""The mask and the atlas of a group model: one for all the subjects, or each subject's own."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from nipype_reml.bids.group.records import GroupModel
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.inputs.user_files import UserFiles, names_table
from nipype_reml.engine.arrays import Bools
from nipype_reml.errors import InputError, muted
from nipype_reml.io.images.space import Space
from nipype_reml.io.regions import Atlas, read_atlas

Found = TypeVar("Found")


class GroupMask(NamedTuple):
    """``shared`` marks the voxels of one mask for all. Or else ``own`` has each input's file."""

    name: str
    shared: Bools | None
    own: list[Path]


class GroupAtlas(NamedTuple):
    """``shared`` is one atlas for all. Or else ``own`` has each input's file.

    ``names`` has every region that any subject has, by its label, ascending.
    """

    name: str
    names: dict[int, str]
    shared: Atlas | None
    own: list[Path]

    def of_input(self, row: int, space: Space) -> Atlas:
        if self.shared:
            return self.shared
        with muted():  # the plan has given its warnings
            labels = read_atlas(self.own[row], names_table(self.own[row]), space).labels
        return Atlas(labels, self.names)


def _of_each_input(
    files: UserFiles, read: Callable[..., Found], model: GroupModel, space: Space, notes: list[str]
) -> Iterator[Found]:
    """Yield each input's file. Of the warnings on subjects' own files, the first's are kept."""
    subjects = model.subjects
    if not files.are_subjects_own:  # if one subject owns it, it is refused for one of these
        subjects = [min(subjects), max(subjects)]
    for row, subject in enumerate(subjects):
        own_notes = [] if row else notes
        yield read(subject.removeprefix("sub-"), model.entities, space, own_notes)


def _own_name(files: UserFiles) -> str:
    return f"each subject's own {' or '.join(path.name for path in files.paths)}"


def group_mask(
    regions: Regions, model: GroupModel, space: Space, notes: list[str]
) -> GroupMask | None:
    files = regions.mask_files
    if not files.paths:
        return None
    paths = []
    for mask in filter(None, _of_each_input(files, regions.mask, model, space, notes)):
        paths.append(mask.path)
    if files.are_subjects_own:
        return GroupMask(_own_name(files), None, paths)
    return GroupMask(mask.path.name, mask.is_inside, [])


def group_atlas(
    regions: Regions, model: GroupModel, space: Space, notes: list[str]
) -> GroupAtlas | None:
    files = regions.atlas_files
    if not files.paths:
        return None
    paths = []
    names: dict[int, str] = {}
    for path, atlas in filter(None, _of_each_input(files, regions.atlas, model, space, notes)):
        paths.append(path)
        for label, name in atlas.names.items():
            if names.setdefault(label, name) != name:
                raise InputError(
                    f"--atlas: the label {label} is {name!r} in {path}, and {names[label]!r} for "
                    "other subjects"
                )
    names = dict(sorted(names.items()))
    if files.are_subjects_own:
        return GroupAtlas(_own_name(files), names, None, paths)
    return GroupAtlas(path.name, names, atlas, [])
