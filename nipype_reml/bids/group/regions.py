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
    """Either one ``shared`` mask for all the subjects, or ``subject_files``, one for each input."""

    name: str
    shared: Bools | None
    subject_files: list[Path]


class GroupAtlas(NamedTuple):
    """Either one ``shared`` atlas for all the subjects, or ``subject_files``, one for each input.

    ``names`` has every region that any subject has, by its label, ascending.
    """

    name: str
    names: dict[int, str]
    shared: Atlas | None
    subject_files: list[Path]

    def for_input(self, row: int, space: Space) -> Atlas:
        if self.shared:
            return self.shared
        path = self.subject_files[row]
        with muted():  # the plan has given its warnings
            labels = read_atlas(path, names_table(path), space).labels
        return Atlas(labels, self.names)


def _read_for_each_input(
    files: UserFiles,
    read: Callable[..., Found | None],
    model: GroupModel,
    space: Space,
    notes: list[str],
) -> Iterator[Found]:
    """Yield each input's mask or atlas."""
    subjects = model.subjects
    if not files.are_subjects_own:
        # Two subjects are enough: a file that belongs to one subject is refused for the other.
        subjects = [min(subjects), max(subjects)]
    for subject in subjects:
        found = read(subject.removeprefix("sub-"), model.entities, space, notes)
        if found:
            yield found
        notes = []  # the other subjects' warnings would repeat the first's


def _describe_subject_files(files: UserFiles) -> str:
    names = " or ".join(path.name for path in files.paths)
    return f"each subject's own {names}"


def group_mask(
    regions: Regions, model: GroupModel, space: Space, notes: list[str]
) -> GroupMask | None:
    files = regions.mask_files
    if not files.paths:
        return None
    paths = []
    for mask in _read_for_each_input(files, regions.mask, model, space, notes):
        paths.append(mask.path)
    if files.are_subjects_own:
        return GroupMask(_describe_subject_files(files), None, paths)
    return GroupMask(mask.path.name, mask.is_inside, [])


def group_atlas(
    regions: Regions, model: GroupModel, space: Space, notes: list[str]
) -> GroupAtlas | None:
    files = regions.atlas_files
    if not files.paths:
        return None
    paths = []
    names: dict[int, str] = {}
    for path, atlas in _read_for_each_input(files, regions.atlas, model, space, notes):
        paths.append(path)
        for label, name in atlas.names.items():
            if names.setdefault(label, name) != name:
                raise InputError(
                    f"--atlas: the label {label} is {name!r} in {path}, and {names[label]!r} for "
                    "other subjects. A label must name the same ROI in every subject"
                )
    names = dict(sorted(names.items()))
    if files.are_subjects_own:
        return GroupAtlas(_describe_subject_files(files), names, None, paths)
    return GroupAtlas(path.name, names, atlas, [])
