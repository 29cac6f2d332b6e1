"""Which of a dataset's files apply to a run, by the BIDS inheritance principle."""

import filecmp
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.bids.inputs.names import FileName
from nipype_reml.errors import InputError, listed
from nipype_reml.io.files import require_file
from nipype_reml.io.text.decoding import read_json


class File(NamedTuple):
    path: Path
    name: FileName


def _visible_files(folder: Path) -> list[File]:
    if not folder.is_dir():
        return []
    names = []
    for entry in os.scandir(folder):
        if not entry.name.startswith(".") and not entry.is_dir():
            names.append(entry.name)
    return [File(folder / name, FileName.parse(name)) for name in sorted(names)]


class Tree:
    """A raw or derivative dataset. Each folder is listed once, and each JSON file read once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, list[File]] = {}
        self._documents: dict[Path, dict[str, Any]] = {}

    def files_in(self, folder: Path) -> list[File]:
        """The visible files of a folder, which is given relative to the root."""
        if folder not in self._listings:
            self._listings[folder] = _visible_files(self.root / folder)
        return self._listings[folder]

    def files_above(self, folder: Path) -> list[File]:
        """The files in a folder and in those above it, the nearest last."""
        files = []
        for level in (*reversed(folder.parents), folder):
            files += self.files_in(level)
        return files

    def subject_folders(self, subjects: Sequence[str] = ()) -> list[Path]:
        """Every folder below those of these subjects, or of all. Links are followed."""
        tops = [self.root / f"sub-{label}" for label in subjects] or self.root.glob("sub-*")
        folders = []
        for top in sorted(set(tops)):
            for parent, children, _ in os.walk(top, followlinks=True):
                folder = Path(parent).relative_to(self.root)
                visible = [name for name in children if not name.startswith(".")]
                children[:] = sorted(visible) if len(folder.parts) < 4 else []
                folders.append(folder)
        return folders

    def subject_files(self, subjects: Sequence[str] = ()) -> list[File]:
        """Every file in the `subject_folders`."""
        files = []
        for folder in self.subject_folders(subjects):
            files += self.files_in(folder)
        return files

    def json(self, path: Path) -> dict[str, Any]:
        if path not in self._documents:
            self._documents[path] = read_json(path)
        return self._documents[path]


def overrides(file: File, other: File) -> bool:
    """Whether ``file`` is in a deeper folder than ``other``, or beside it with more entities."""
    depth = len(file.path.parts) - len(other.path.parts)
    if depth:
        return depth > 0
    return file.name.pairs() > other.name.pairs()


def most_specific(files: Sequence[File]) -> list[File]:
    """The files that no other of them overrides."""
    remaining = []
    for file in files:
        if not any(overrides(other, file) for other in files):
            remaining.append(file)
    return remaining


def _without_unzipped_copies(files: Sequence[File]) -> list[File]:
    """Drop each ``.nii`` file whose ``.nii.gz`` is among them."""
    paths = {str(file.path) for file in files}
    return [file for file in files if f"{file.path}.gz" not in paths]


def choose(files: Sequence[File], data_name: str) -> Path | None:
    """The most specific of the files that apply. A tie between files that differ is refused.

    ``data_name`` is the name of the file that they apply to, for the message.
    """
    tied = [file.path for file in most_specific(_without_unzipped_copies(files))]
    if not tied:
        return None
    first, *others = tied
    if others:
        for path in tied:
            if not path.exists():
                require_file(path)  # its error explains a broken symbolic link
    for other in others:
        if not filecmp.cmp(first, other, shallow=False):
            names = listed([path.name for path in tied])
            raise InputError(
                f"{names} in {first.parent} apply equally to {data_name} under BIDS inheritance, "
                "but their contents differ. Remove or rename all but one"
            )
    return first


def mentions(file: File, word: str) -> bool:
    """Whether a file's name contains ``word``. Sidecars and eye trackers' events do not count."""
    is_other_kind = file.name.extension == ".json" or file.name.suffix == "physioevents"
    return word in file.path.name.lower() and not is_other_kind


def _lower_case(pairs: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
    return {(key.lower(), value.lower()) for key, value in pairs}


def misnamed_files(
    files: Sequence[File], target: FileName, word: str, is_sought: Callable[[FileName], bool]
) -> list[str]:
    """Names with ``word`` that would apply to ``target``, but for an extra part, case or ending."""
    target_entities = _lower_case(target.pairs())
    names = []
    for file in files:
        if not mentions(file, word):
            continue
        seems_to_apply = _lower_case(file.name.pairs(ignoring=("desc",))) <= target_entities
        applies = is_sought(file.name) and file.name.applies_to(target, ignoring=("desc",))
        if seems_to_apply and not applies:
            names.append(file.path.name)
    return names


class Sidecars:
    """The fields of the sidecars that apply to a run. A derivative's override the raw data's."""

    def __init__(self, sources: Sequence[tuple[Tree, Sequence[File]]]) -> None:
        self._sources = sources

    def names(self) -> set[str]:
        names: set[str] = set()
        for tree, files in self._sources:
            for file in files:
                names.update(tree.json(file.path))
        return names

    def find(self, name: str) -> tuple[Any, Path | None]:
        """A field's value and the file that gives it, or (None, None)."""
        for tree, files in reversed(self._sources):
            nearest_files = most_specific([file for file in files if name in tree.json(file.path)])
            values = [tree.json(file.path)[name] for file in nearest_files]
            if any(value != values[0] for value in values):
                paths = listed([file.path for file in nearest_files])
                raise InputError(
                    f"the sidecars {paths} apply equally under BIDS inheritance, but have "
                    f"different values of {name}"
                )
            if nearest_files:
                return values[0], nearest_files[0].path
        return None, None

    def typed(self, name: str, types: tuple[type, ...], expected: str) -> Any:
        """A field's value, or None. It must be of ``types``, which ``expected`` describes."""
        value, path = self.find(name)
        if path and type(value) not in types:
            raise InputError(f"{path}: {name} must be {expected}, not {value!r}")
        return value
