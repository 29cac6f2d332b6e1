"""Which of the files of --mask, --atlas or --mesh go with a subject, a hemisphere and a space."""

from collections.abc import Callable, Collection, Sequence
from functools import cache
from pathlib import Path

from nipype_reml.bids.inputs.inheritance import Tree, choose
from nipype_reml.bids.inputs.names import Entities, FileName
from nipype_reml.errors import InputError, about, listed
from nipype_reml.io.files import exists
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.meshes import SIDES, side_of_image
from nipype_reml.io.region_names import table_beside

SUBJECT = "{subject}"


def is_per_subject(path: Path) -> bool:
    """Whether the path is a pattern, which names a different file for each subject."""
    return SUBJECT in str(path)


def subjects_file(path: Path, subject: str) -> Path:
    """The path with the subject's label in place of `SUBJECT`.

    The prefix ``sub-`` is added if the file exists with it, and not without.
    """
    bare = Path(str(path).replace(SUBJECT, subject))
    prefixed = Path(str(path).replace(SUBJECT, f"sub-{subject}"))
    if exists(prefixed) and not exists(bare):
        return prefixed
    return bare


def _dataset_root(folder: Path) -> Path:
    """The parent of the nearest ``sub-*`` or ``tpl-*`` folder, or else the folder itself."""
    for level in (folder, *folder.parents):
        if level.name.startswith(("sub-", "tpl-")):
            return level.parent
    return folder


def names_table(atlas: Path) -> Path | None:
    """The TSV file of an atlas's region names: beside it, or else one that it inherits."""
    if exists(table_beside(atlas)):
        return table_beside(atlas)
    name = FileName.parse(atlas.name)
    folder = atlas.absolute().parent
    tree = Tree(_dataset_root(folder))
    tables = []
    for file in tree.files_above(folder.relative_to(tree.root)):
        is_table = file.name.suffix == name.suffix and file.name.extension == ".tsv"
        if is_table and file.name.applies_to(name):
            tables.append(file)
    of_this_atlas = [file for file in tables if "atlas" in file.name.entities]
    return choose(of_this_atlas or tables, atlas.name)


def _subject_label_in(path: Path) -> str | None:
    """The subject in a file's name, or else in that of its nearest ``sub-*`` folder."""
    entities = FileName.parse(path.name).entities
    if "sub" in entities:
        return entities["sub"]
    for folder in path.absolute().parents:
        label = folder.name.removeprefix("sub-")
        if folder.name.startswith("sub-") and label:
            return label
    return None


class UserFiles:
    """The ``paths`` of one option. ``subjects`` lists the labels of the study's subjects."""

    def __init__(
        self, paths: Sequence[Path], flag: str, subjects: Callable[[], Collection[str]]
    ) -> None:
        self.paths = paths
        self.flag = flag
        self.are_subjects_own = any(map(is_per_subject, paths))
        self._subjects = cache(subjects)
        self._sides: dict[Path, str] = {}

    def owner_of(self, path: Path) -> str | None:
        """The subject of this study to whom a file belongs, judging by its path."""
        label = _subject_label_in(path)
        if label and label in self._subjects():
            return label
        return None

    def of_subject(self, subject: str) -> list[Path]:
        """A subject's files. Those of another subject are refused."""
        paths = [subjects_file(path, subject) for path in self.paths]
        for path in paths:
            owner = self.owner_of(path)
            if owner and owner != subject:
                pattern = str(path).replace(f"sub-{owner}", f"sub-{SUBJECT}")
                raise InputError(
                    f"{self.flag}: {path} belongs to sub-{owner}, so it cannot be used for "
                    f"sub-{subject}. To give each subject their own file, write {pattern}. If it "
                    f"is meant for all subjects, copy it to a path without sub-{owner}"
                )
        return paths

    def by_side(self, paths: Sequence[Path]) -> dict[str, Path]:
        """The images by hemisphere: "L", "R", or "" for an image that is not of one hemisphere."""
        for path in set(paths) - set(self._sides):
            with about(self.flag):
                self._sides[path] = side_of_image(open_dataset(path))
        sides = [self._sides[path] for path in paths]
        if len(paths) > 1 and sorted(sides) != list(SIDES):
            raise InputError(
                f"{self.flag} takes one file, or one for each hemisphere, but was given "
                f"{listed(paths)}"
            )
        return dict(zip(sides, paths, strict=True))

    def _check_space(self, path: Path, data_space: str | None, notes: list[str]) -> None:
        """Refuse an image whose name gives another space. Variants, as of MNI, only warn."""
        entities = FileName.parse(path.name).entities
        file_space = entities.get("space", entities.get("tpl"))
        if not file_space or not data_space or file_space == data_space:
            return
        difference = f"{path.name} is in the space {file_space}, and the data are in {data_space}"
        if file_space[:3] != data_space[:3]:
            raise InputError(f"{self.flag}: {difference}")
        notes.append(f"{difference}. The two spaces are assumed to be aligned")

    def image_for(self, subject: str, entities: Entities, notes: list[str]) -> Path | None:
        """The image for a subject's data with these entities. One of another space is refused."""
        if not self.paths:
            return None
        by_side = self.by_side(self.of_subject(subject))
        side = entities.get("hemi", "")
        if side in SIDES:
            if side not in by_side:
                raise InputError(
                    f"{self.flag}: no file could be identified as the {SIDES[side]} hemisphere. "
                    f"Give {self.flag} once for each hemisphere, with hemi-L and hemi-R in the "
                    "file names"
                )
            path = by_side[side]
        elif len(by_side) > 1:
            raise InputError(
                f"{self.flag}: the data are not split by hemisphere, so give only one file"
            )
        else:
            (path,) = by_side.values()
        self._check_space(path, entities.get("space"), notes)
        return path
