"""What is known of a run from outside its name: JSON sidecars, and the tables that list it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.inheritance import File, Tree, most_specific
from nipype_reml.bids.inputs.names import WITHIN_ACQUISITION, FileName
from nipype_reml.errors import InputError, listed, log
from nipype_reml.io.text.tables import Table, is_missing, read_table


class Sidecars:
    """The fields of the sidecars that apply to a run. A derivative's override the raw data's."""

    def __init__(self, sources: Sequence[tuple[Tree, Sequence[File]]]) -> None:
        self._sources = sources

    def names(self) -> set[str]:
        return {
            name for tree, files in self._sources for file in files for name in tree.json(file.path)
        }

    def find(self, name: str) -> tuple[Any, Path | None]:
        """A field's value and the file that gives it; twice None if none does."""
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
        value, path = self.find(name)
        if path and type(value) not in types:
            raise InputError(f"{path}: {name} must be {expected}, not {value!r}")
        return value


class Listings:
    """``participants.tsv``, ``sessions.tsv`` and ``scans.tsv``, each read once."""

    def __init__(self, raw: Tree) -> None:
        self._raw = raw
        self._tables: dict[Path, Table | None] = {}

    def _table(self, path: Path) -> Table | None:
        if path not in self._tables:
            try:
                self._tables[path] = read_table(path, has_header=True)
            except InputError as error:
                # A model that needs one of its columns is refused, and any other can run.
                log.warning("%s. Its columns cannot be used", error)
                self._tables[path] = None
        return self._tables[path]

    def cells(self, run: FileName, folder: Path) -> dict[str, tuple[Path, set[str]]]:
        """For each column: its file, and what the rows that are about this run hold in it."""
        columns = {}
        for path, name in self._raw.files_above(folder):
            if name.suffix not in _ROW_KEYS or name.extension != ".tsv":
                continue
            table = self._table(path) if name.applies_to(run) else None
            if table is None:
                continue
            identifier = table.find(_ROW_KEYS[name.suffix])
            if identifier is None:
                log.warning("%s has no column %s, so it is not used", path, _ROW_KEYS[name.suffix])
                continue
            rows = [row for row in table.rows if _is_about(name.suffix, row[identifier], run)]
            subjects = table.find("participant_id")
            if subjects is not None:
                rows = [row for row in rows if _is_about("participants", row[subjects], run)]
            for index, column in enumerate(table.names):
                if column and index != identifier:
                    cells = {row[index] for row in rows if not is_missing(row[index], word=True)}
                    columns[column] = path, cells
        return columns


_ROW_KEYS = {"participants": "participant_id", "sessions": "session_id", "scans": "filename"}


def _is_about(suffix: str, identifier: str, run: FileName) -> bool:
    if suffix == "participants":
        return identifier.removeprefix("sub-") == run.entities.get("sub")
    if suffix == "sessions":
        return identifier.removeprefix("ses-") == run.entities.get("ses")
    scan = FileName.parse(identifier.replace("\\", "/").rpartition("/")[2])
    if scan.suffix != "bold" or scan.pairs(WITHIN_ACQUISITION) != run.pairs(WITHIN_ACQUISITION):
        return False
    # The rows of all echoes describe a run that combines them.
    return scan.applies_to(run, tuple(key for key in scan.entities if key not in run.entities))
