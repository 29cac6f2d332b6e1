"""Which of a dataset's files apply to a run, by the BIDS inheritance principle."""

import filecmp
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.bids.inputs.names import FileName
from nipype_reml.errors import InputError, listed
from nipype_reml.io.files import require_file
from nipype_reml.io.text.decoding import read_json


class File(NamedTuple):
    path: Path
    name: FileName


class Tree:
    """A raw or derivative dataset. Each folder is listed once, and each JSON file read once."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, list[File]] = {}
        self._documents: dict[Path, dict[str, Any]] = {}

    def files_in(self, folder: Path) -> list[File]:
        """The visible files of a folder, which is given relative to the root."""
        if folder not in self._listings:
            path = self.root / folder
            entries = list(os.scandir(path)) if path.is_dir() else []
            names = [e.name for e in entries if not e.name.startswith(".") and not e.is_dir()]
            self._listings[folder] = [File(path / n, FileName.parse(n)) for n in sorted(names)]
        return self._listings[folder]

    def files_above(self, folder: Path) -> list[File]:
        """The files in a folder and in those above it, the nearest last."""
        levels = [*reversed(folder.parents), folder]
        return [file for level in levels for file in self.files_in(level)]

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

    def json(self, path: Path) -> dict[str, Any]:
        if path not in self._documents:
            self._documents[path] = read_json(path)
        return self._documents[path]


def overrides(file: File, other: File) -> bool:
    """Whether ``file`` lies deeper than ``other``, or beside it with all its entities and more."""
    depth = len(file.path.parts) - len(other.path.parts)
    if depth:
        return depth > 0
    return file.name.pairs() > other.name.pairs()


def most_specific(files: Sequence[File]) -> list[File]:
    """The files that no other of them overrides."""
    return [file for file in files if not any(overrides(other, file) for other in files)]


def one_encoding(files: Sequence[File]) -> list[File]:
    """The files, less each ``.nii`` whose ``.nii.gz`` is among them."""
    paths = {str(file.path) for file in files}
    return [file for file in files if f"{file.path}.gz" not in paths]


def choose(files: Sequence[File], user: str) -> Path | None:
    """The most specific of the files that apply. A tie between files that differ is refused.

    ``user`` names the inheriting file, for the message.
    """
    tied = [file.path for file in most_specific(one_encoding(files))]
    for path in tied:
        if len(tied) > 1 and not path.exists():
            require_file(path)  # it names a link without content
    if not all(filecmp.cmp(tied[0], other, shallow=False) for other in tied[1:]):
        raise InputError(
            f"{listed([path.name for path in tied])} in {tied[0].parent} apply equally to {user}, "
            "and differ. Remove or rename all but one"
        )
    return tied[0] if tied else None


def mentions(file: File, word: str) -> bool:
    """Whether a file's name contains ``word``. Sidecars and eye trackers' events do not count."""
    is_other_kind = file.name.extension == ".json" or file.name.suffix == "physioevents"
    return word in file.path.name.lower() and not is_other_kind


def near_misses(
    files: Sequence[File], target: FileName, word: str, is_sought: Callable[[FileName], bool]
) -> list[str]:
    """Names with ``word`` that would apply to ``target``, but for an extra part, case or ending."""
    wanted = {(key.lower(), value.lower()) for key, value in target.pairs()}
    names = []
    for path, name in (file for file in files if mentions(file, word)):
        entities = {(key.lower(), value.lower()) for key, value in name.pairs(("desc",))}
        if entities <= wanted and not (is_sought(name) and name.applies_to(target, ("desc",))):
            names.append(path.name)
    return names


class Sidecars:
    """The fields of the sidecars that apply to a run. A derivative's override the raw data's."""

    def __init__(self, sources: Sequence[tuple[Tree, Sequence[File]]]) -> None:
        self._sources = sources

    def names(self) -> set[str]:
        return {
            name for tree, files in self._sources for file in files for name in tree.json(file.path)
        }

    def find(self, name: str) -> tuple[Any, Path | None]:
        """A field's value and the file that gives it, or (None, None)."""
        for tree, files in reversed(self._sources):
            givers = most_specific([file for file in files if name in tree.json(file.path)])
            values = [tree.json(file.path)[name] for file in givers]
            if any(value != values[0] for value in values):
                paths = listed([file.path for file in givers])
                raise InputError(f"{paths} apply equally, and differ in {name}")
            if givers:
                return values[0], givers[0].path
        return None, None

    def typed(self, name: str, types: tuple[type, ...], expected: str) -> Any:
        """A field's value, or None. It must be of ``types``, which ``expected`` describes."""
        value, path = self.find(name)
        if path and type(value) not in types:
            raise InputError(f"{path}: {name} must be {expected}, not {value!r}")
        return value
