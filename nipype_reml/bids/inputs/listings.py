"""The tables that list subjects, sessions and runs, and what their rows say of a run."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.bids.inputs.inheritance import File, Tree
from nipype_reml.bids.inputs.names import WITHIN_ACQUISITION, FileName
from nipype_reml.errors import InputError, about, listed, log, muted
from nipype_reml.io.text.columns import CleanedColumn, read_column
from nipype_reml.io.text.tables import Table, read_table

Spellings = dict[str, list[str]]  # ids as they are written, by the form that `_loosely` gives
_PARTICIPANTS = "participants.tsv"
_PHENOTYPE = Path("phenotype")
_ROW_KEYS = {
    "participants": "participant_id",
    "sessions": "session_id",
    "scans": "filename",
    "phenotype": "participant_id",
}
_SUFFIXES = ("participants", "sessions", "scans")
_ID_COLUMNS = {"sub": "participant_id", "ses": "session_id"}
# Ids that a spreadsheet has changed beyond repair: 1.2E+05, a date, or 15 digits and then zeros.
_MANGLED = re.compile(
    r"[0-9.,]+e[-+][0-9]+|[0-9]+[-/.](?:[0-9]+|[a-z]{3})(?:[-/.][0-9]+)?(?: .*)?|[0-9]{15}0+"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[- ][0-9]+"
)


def _loosely(identifier: str, key: str) -> str:
    """An id without what spreadsheets and typists change: prefix, case, leading zeros, and .0.

    >>> [_loosely(text, "sub") for text in ("sub-007", "SUB_07", "7.0", "'07", "sub-ab01")]
    ['7', '7', '7', '7', 'ab1']
    """
    text = re.sub(f"^'?(?:{key}[-–_ ]*)*", "", identifier.casefold())
    has_thousands_separator = text[-4:-3] == ","
    text = text.replace(",", "") if has_thousands_separator else re.sub("[.,]0+$", "", text)
    return re.sub("(?<![0-9])0+(?=[0-9])", "", text)


def _by_loose_form(identifiers: Iterable[str], key: str) -> Spellings:
    spellings: Spellings = {}
    for identifier in sorted(identifiers):
        spellings.setdefault(_loosely(identifier, key), []).append(identifier)
    return spellings


def _ambiguous_id(identifier: str, key: str, labels: Sequence[str]) -> InputError:
    folders = listed([f"{key}-{label}" for label in labels])
    return InputError(
        f"the id {identifier!r} could be any of {folders}. Write it as the folder is named"
    )


class FolderLabels:
    """The ``labels`` of the subjects' or sessions' folders. ``key`` is "sub" or "ses"."""

    def __init__(self, labels: Collection[str], key: str) -> None:
        self._labels = labels
        self._key = key
        self._spellings = _by_loose_form(labels, key)

    def meant_by(self, cell: str) -> str:
        """The folder's label that a cell refers to, or the cell's own label if there is none."""
        exact = cell.removeprefix(f"{self._key}-")
        if exact in self._labels:
            return exact
        similar = self._spellings.get(_loosely(cell, self._key), [])
        if len(similar) > 1:
            raise _ambiguous_id(cell, self._key, similar)
        return similar[0] if similar else exact


class _Ids:
    """A column of subjects' or sessions' ids. ``key`` is "sub" or "ses"."""

    def __init__(self, cells: Sequence[str], key: str) -> None:
        self._key = key
        self._rows: dict[str, list[int]] = {}
        for row, cell in enumerate(cells):
            self._rows.setdefault(cell.removeprefix(f"{key}-"), []).append(row)

    @cached_property
    def _spellings(self) -> Spellings:
        return _by_loose_form(self._rows, self._key)

    def rows(self, label: str, known: Spellings) -> list[int]:
        """The rows of a subject's or session's label. ``known`` has all the folders' labels.

        An id that is spelled differently is accepted only if it could mean no other folder.
        """
        if label in self._rows:
            return self._rows[label]
        form = _loosely(label, self._key)
        folders = known.get(form, [])
        similar_ids = [cell for cell in self._spellings.get(form, ()) if cell not in folders]
        if not similar_ids:
            self._refuse_mangled_ids(label, known)
            return []
        unlisted_folders = [folder for folder in folders if folder not in self._rows]
        if len(unlisted_folders) > 1:
            raise _ambiguous_id(similar_ids[0], self._key, unlisted_folders)
        rows = []
        for identifier in similar_ids:
            rows += self._rows[identifier]
        return rows

    def _refuse_mangled_ids(self, label: str, known: Spellings) -> None:
        """``label`` has no row. Refuse the table if its row may be one with a mangled id."""
        mangled = []
        for form, identifiers in self._spellings.items():
            if form not in known and _MANGLED.fullmatch(form):
                mangled.append(repr(identifiers[0]))
        if mangled:
            raise InputError(
                f"there is no row for {self._key}-{label}, and a spreadsheet seems to have changed "
                f"the ids {listed(mangled, 4)}. Write them as the folders are named"
            )

    def is_exact(self, label: str) -> bool:
        return label in self._rows


def _scan_matches_run(file_name: str, run: FileName) -> bool:
    """Whether a ``filename`` in ``scans.tsv`` is that of a run's raw image."""
    base_name = file_name.replace("\\", "/").rpartition("/")[2]
    scan = FileName.parse(base_name)
    if scan.suffix != "bold" or scan.pairs(WITHIN_ACQUISITION) != run.pairs(WITHIN_ACQUISITION):
        return False
    # The rows of all echoes describe a run that combines them.
    only_in_scan = tuple(key for key in scan.entities if key not in run.entities)
    return scan.applies_to(run, ignoring=only_in_scan)


class TableCell(NamedTuple):
    """A run's cell in one column of one table. ``gap`` says why, if it has no ``value``."""

    value: str | None
    gap: str
    path: Path
    levels: dict[str, str]


class SubjectTableFile:
    """One table of subjects, sessions or scans. It is checked only when a column is used.

    ``kind`` is "participants", "sessions", "scans" or "phenotype". ``names`` maps each name that
    the user can write to the header of its column.
    """

    def __init__(self, file: File, kind: str, table: Table, owner: "SubjectTables") -> None:
        self.path = file.path
        self._kind = kind
        self._file = file
        self._table = table
        self._owner = owner
        self._identifier = table.find(_ROW_KEYS[kind])
        self.names: dict[str, str] = {}
        for index, name in enumerate(table.names):
            if name and index != self._identifier:
                self.names[name] = name
        self._columns: dict[str, CleanedColumn] = {}
        self._texts: dict[str, list[str]] = {}

    @cached_property
    def _ids(self) -> dict[str, _Ids]:
        keys = ("sub", "ses") if self._kind in ("sessions", "phenotype") else ("sub",)
        ids = {}
        for key in keys:
            column = self._table.find(_ID_COLUMNS[key])
            if column is not None:
                ids[key] = _Ids(self._table.texts(column), key)
        return ids

    def _rows(self, run: FileName) -> list[int]:
        matches = []
        for key, ids in self._ids.items():
            label = run.entities.get(key, "")
            if self._kind == "phenotype" and not label:
                continue
            known = self._owner.labels(key, run.entities["sub"])
            rows = ids.rows(label, known) if label else []
            matches.append(set(rows))
            if rows and not ids.is_exact(label):
                self._owner.note(
                    f"{self.path}: some ids are not spelled as the folders are. They were matched "
                    "by ignoring prefix, case and leading zeros"
                )
        if self._kind == "scans":
            names = self.identifiers
            matches.append({row for row, name in enumerate(names) if _scan_matches_run(name, run)})
        return sorted(set.intersection(*matches))

    def _cells(self, name: str) -> list[str]:
        if name not in self._texts:
            cells = self._table.texts(self._table.find(name) or 0)
            self._texts[name] = [cell.strip() for cell in cells]
        return self._texts[name]

    @property
    def identifiers(self) -> list[str]:
        return self._table.texts(self._identifier or 0)

    def full_name(self, name: str) -> str:
        """The first of a column's names. In ``phenotype/``, it begins with the file's name."""
        return next(other for other, header in self.names.items() if header == self.names[name])

    def _column(self, name: str) -> CleanedColumn:
        if name not in self._columns:
            cells = self._cells(name)
            with about(f"column {name}"):
                description = self._owner.description(self._file, name)
                self._columns[name] = read_column(cells, description, self._table.decimal_comma)
            for note in self._columns[name].notes:
                self._owner.note(f"{self.path}: column {name}: {note}")
        return self._columns[name]

    def entry(self, name: str, run: FileName, run_name: str) -> TableCell:
        with about(self.path):
            header = self.names[name]
            column = self._column(header)
            rows = self._rows(run)
            cells = {column.values[row] for row in rows}
            values = sorted(filter(None, cells))
            if len(values) > 1:
                raise InputError(f"its rows for {run_name} differ in {name}: {listed(values)}")
        self._owner.used.add(name)
        if values:
            return TableCell(values[0], "", self.path, column.levels)
        return TableCell(None, self._why_missing(name, rows), self.path, column.levels)

    def _why_missing(self, name: str, rows: Sequence[int]) -> str:
        if not rows:
            return f"no row in {self.path.name}"
        written = self._cells(self.names[name])[rows[0]]
        if written in ("", "n/a"):
            return f"no {name}"
        return f"{name} is {written!r}"


class SubjectTables:
    """``participants.tsv``, ``sessions.tsv``, ``scans.tsv`` and ``phenotype/``, each read once.

    Their ids are matched with the folders in ``roots``. ``used`` has the columns that have been
    read. Warnings go to ``notes``.
    """

    def __init__(self, raw: Tree, roots: Sequence[Path], notes: list[str]) -> None:
        self._raw = raw
        self._roots = roots
        self._notes = notes
        self._tables: dict[Path, SubjectTableFile | None] = {}
        self._labels: dict[str, Spellings] = {}
        self.used: set[str] = set()

    def note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)

    def labels(self, key: str, subject: str) -> Spellings:
        """The labels of all the subjects' folders ("sub"), or of one subject's sessions ("ses")."""
        pattern = "sub-*/" if key == "sub" else f"sub-{subject}/ses-*/"
        if pattern not in self._labels:
            labels = set()
            for root in self._roots:
                for folder in root.glob(pattern):
                    labels.add(folder.name.partition("-")[2])
            self._labels[pattern] = _by_loose_form(labels, key)
        return self._labels[pattern]

    def _participants(self) -> SubjectTableFile | None:
        for file in self._raw.files_in(Path()):
            if file.path.name == _PARTICIPANTS:
                with muted():  # `above` warns of a faulty table, if its columns are needed
                    return self._read(file, "participants")
        return None

    @cached_property
    def _phenotypes(self) -> list[SubjectTableFile]:
        """The tables in ``phenotype/``. The column total of bdi.tsv is ``total`` or ``bdi_total``.

        If ``participants.tsv`` has a column of the same name, the name refers to that one.
        """
        tables = []
        for file in self._raw.files_in(_PHENOTYPE):
            if file.path.suffix == ".tsv":
                table = self._read(file, "phenotype")
                if table:
                    tables.append(table)
        if not tables:
            return []
        participants = self._participants()
        taken = participants.names if participants else {}
        for table in tables:
            headers = [name for name in table.names if name != _ID_COLUMNS["ses"]]
            prefix = re.sub(r"\W", "_", table.path.stem)
            names = {f"{prefix}_{header}": header for header in headers}
            names |= {header: header for header in headers}
            table.names = {name: header for name, header in names.items() if name not in taken}
        return tables

    def require_unambiguous(self, name: str) -> None:
        """Refuse a name that several of the tables in ``phenotype/`` have."""
        tables = [table for table in self._phenotypes if name in table.names]
        if len(tables) > 1:
            files = listed([table.path.name for table in tables])
            full_names = listed([table.full_name(name) for table in tables])
            raise InputError(
                f"{self._raw.root / _PHENOTYPE}: {files} each have a column {name!r}. "
                f"Name one of {full_names}"
            )

    def subjects(self) -> set[str]:
        """The labels of all subjects with a folder, or else with a row in ``participants.tsv``."""
        known = self.labels("sub", "")
        labels = set()
        for label in chain.from_iterable(known.values()):
            if re.fullmatch("[a-zA-Z0-9+]+", label):
                labels.add(label)
        participants = self._participants()
        if participants is None:
            return labels
        for cell in participants.identifiers:
            if re.fullmatch("sub-[a-zA-Z0-9]+", cell) and _loosely(cell, "sub") not in known:
                labels.add(cell.removeprefix("sub-"))
        return labels

    def description(self, table: File, column: str) -> Any:
        """A column's entry in the nearest sidecar that has one."""
        folder = table.path.parent.relative_to(self._raw.root)
        for path, name in reversed(self._raw.files_above(folder)):
            if folder == _PHENOTYPE:  # these files can have any name, and inherit nothing
                is_sidecar = path == table.path.with_suffix(".json")
            else:
                is_same_kind = name.suffix == table.name.suffix and name.extension == ".json"
                is_sidecar = is_same_kind and name.applies_to(table.name)
            if not is_sidecar:
                continue
            try:
                sidecar = self._raw.json(path)
            except InputError as error:
                self.note(f"{error}. Any Levels in it are not used")
                continue
            if column in sidecar:
                return sidecar[column]
        return None

    def _read(self, file: File, kind: str) -> SubjectTableFile | None:
        """Read a table, or warn and return None: only a model that needs its columns must fail."""
        identifier = _ROW_KEYS[kind]
        try:
            table = read_table(file.path, has_header=True)
        except InputError as error:
            log.warning("%s. Its columns cannot be used", error)
            return None
        if table.find(identifier) is None:
            log.warning("%s has no column %s, so it is not used", file.path, identifier)
            return None
        return SubjectTableFile(file, kind, table, self)

    def above(self, run: FileName, folder: Path) -> Iterator[SubjectTableFile]:
        """Yield the tables that may list a run in this folder, the nearest last."""
        yield from self._phenotypes
        for file in self._raw.files_above(folder):
            name = file.name
            if name.suffix in _SUFFIXES and name.extension == ".tsv" and name.applies_to(run):
                if file.path not in self._tables:
                    self._tables[file.path] = self._read(file, name.suffix)
                table = self._tables[file.path]
                if table:
                    yield table
