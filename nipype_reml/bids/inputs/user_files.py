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
    """Whether the path stands for a file of each subject's own."""
    return SUBJECT in str(path)


def subjects_file(path: Path, subject: str) -> Path:
    """The path with the subject's label in place of `SUBJECT`.

    The label gets its ``sub-`` if only that names a file.
    """
    bare, prefixed = (Path(str(path).replace(SUBJECT, own)) for own in (subject, f"sub-{subject}"))
    return prefixed if exists(prefixed) and not exists(bare) else bare


def names_table(atlas: Path) -> Path | None:
    """The TSV file of an atlas's region names: beside it, or else one that it inherits.

    It inherits from the folders up to the one that holds its ``sub-*`` or ``tpl-*``.
    """
    if exists(table_beside(atlas)):
        return table_beside(atlas)
    name, folder = FileName.parse(atlas.name), atlas.absolute().parent
    tops = [own for own in (folder, *folder.parents) if own.name.startswith(("sub-", "tpl-"))]
    tree = Tree(tops[0].parent if tops else folder)
    tables = [
        file
        for file in tree.files_above(folder.relative_to(tree.root))
        if (file.name.suffix, file.name.extension) == (name.suffix, ".tsv")
        and file.name.applies_to(name)
    ]
    of_this_atlas = [file for file in tables if "atlas" in file.name.entities]
    return choose(of_this_atlas or tables, atlas.name)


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
        """The subject whom a file's name, or else its nearest ``sub-*`` folder, says it is of."""
        labels = [FileName.parse(path.name).entities.get("sub")]
        labels += [own.name[4:] for own in path.absolute().parents if own.name.startswith("sub-")]
        label = next(filter(None, labels), None)
        return label if label and label in self._subjects() else None

    def of_subject(self, subject: str) -> list[Path]:
        """A subject's files. Those of another subject are refused."""
        paths = [subjects_file(path, subject) for path in self.paths]
        for path in paths:
            owner = self.owner_of(path)
            if owner and owner != subject:
                pattern = str(path).replace(f"sub-{owner}", f"sub-{SUBJECT}")
                raise InputError(
                    f"{self.flag}: {path} is of sub-{owner}, so it does not hold for "
                    f"sub-{subject}. To give each subject their own, write {pattern}. If it is "
                    f"meant for all, copy it to a name and a folder without sub-{owner}"
                )
        return paths

    def by_side(self, paths: Sequence[Path]) -> dict[str, Path]:
        """One image, or one of each hemisphere, by "L", "R" or an empty name."""
        for path in set(paths) - set(self._sides):
            with about(self.flag):
                self._sides[path] = side_of_image(open_dataset(path))
        sides = [self._sides[path] for path in paths]
        if len(paths) > 1 and sorted(sides) != list(SIDES):
            raise InputError(
                f"{self.flag} takes one file, or one of each hemisphere: {listed(paths)}"
            )
        return dict(zip(sides, paths, strict=True))

    def image_for(self, subject: str, entities: Entities, notes: list[str]) -> Path | None:
        """The image for a subject's data with these entities. One of another space is refused."""
        if not self.paths:
            return None
        by_side = self.by_side(self.of_subject(subject))
        side = entities.get("hemi", "")
        if side not in SIDES and len(by_side) > 1:
            raise InputError(f"{self.flag}: these data are not of one hemisphere, so give one file")
        path = by_side.get(side) if side in SIDES else next(iter(by_side.values()))
        if path is None:
            raise InputError(
                f"{self.flag}: no file is known to be of the {SIDES[side]} hemisphere. Give "
                f"{self.flag} for each, with hemi-L and hemi-R in their names"
            )
        named = FileName.parse(path.name).entities
        file_space, data_space = named.get("space", named.get("tpl")), entities.get("space")
        if file_space and data_space and file_space != data_space:
            difference = (
                f"{path.name} is in the space {file_space}, and the data are in {data_space}"
            )
            if file_space[:3] != data_space[:3]:
                raise InputError(f"{self.flag}: {difference}")
            notes.append(f"{difference}. They are taken to be aligned")
        return path
