"""The tables that list subjects, sessions and runs, and what their rows say of a run."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.bids.inputs.inheritance import File, Tree
from nipype_reml.bids.inputs.names import WITHIN_ACQUISITION, FileName
from nipype_reml.errors import InputError, about, listed, log, muted
from nipype_reml.io.text.columns import CleanedColumn, read_column
from nipype_reml.io.text.tables import Table, read_table

Spellings = dict[str, list[str]]  # ids, by their loose form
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
# What a spreadsheet makes of an id, past repair: 1.2E+05, a date, or 15 digits and then zeros.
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
    has_thousands = text[-4:-3] == ","
    text = text.replace(",", "") if has_thousands else re.sub("[.,]0+$", "", text)
    return re.sub("(?<![0-9])0+(?=[0-9])", "", text)


def _by_loose_form(identifiers: Iterable[str], key: str) -> Spellings:
    spellings: Spellings = {}
    for identifier in sorted(identifiers):
        spellings.setdefault(_loosely(identifier, key), []).append(identifier)
    return spellings


class FolderLabels:
    """The ``labels`` of the subjects' or sessions' folders. ``key`` is "sub" or "ses"."""

    def __init__(self, labels: Collection[str], key: str) -> None:
        self._labels = labels
        self._key = key
        self._spellings = _by_loose_form(labels, key)

    def meant_by(self, cell: str) -> str:
        """The label that a cell means. Without a match, its own label."""
        exact = cell.removeprefix(f"{self._key}-")
        alike = [] if exact in self._labels else self._spellings.get(_loosely(cell, self._key), [])
        if len(alike) > 1:
            rivals = listed([f"{self._key}-{label}" for label in alike])
            raise InputError(f"the id {cell!r} could be any of {rivals}")
        return alike[0] if alike else exact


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
        key, form = self._key, _loosely(label, self._key)
        labels = known.get(form, [])
        alike = [spelling for spelling in self._spellings.get(form, ()) if spelling not in labels]
        rivals = [f"{key}-{spelling}" for spelling in labels if spelling not in self._rows]
        if alike and len(rivals) > 1:
            raise InputError(f"the id {alike[0]!r} could be any of {listed(rivals)}")
        if alike:
            return [row for spelling in alike for row in self._rows[spelling]]
        unmatched = [form for form in self._spellings if form not in known]
        if mangled := [
            repr(self._spellings[spelling][0])
            for spelling in unmatched
            if _MANGLED.fullmatch(spelling)
        ]:
            raise InputError(
                f"no row is of {key}-{label}, and a spreadsheet seems to have changed the ids "
                f"{listed(mangled, 4)}. Write them as the folders are named"
            )
        return []

    def is_exact(self, label: str) -> bool:
        return label in self._rows


def _is_of_scan(file_name: str, run: FileName) -> bool:
    scan = FileName.parse(file_name.replace("\\", "/").rpartition("/")[2])
    if scan.suffix != "bold" or scan.pairs(WITHIN_ACQUISITION) != run.pairs(WITHIN_ACQUISITION):
        return False
    # The rows of all echoes describe a run that combines them.
    return scan.applies_to(run, tuple(key for key in scan.entities if key not in run.entities))


class TableCell(NamedTuple):
    """A run's cell in one column of one table. ``gap`` says why, if it has no ``value``."""

    value: str | None
    gap: str
    path: Path
    levels: dict[str, str]


class SubjectTableFile:
    """One table of subjects, sessions or scans. It is checked only when a column is used.

    ``kind`` is "participants", "sessions", "scans" or "phenotype". ``names`` has the header of
    each column by the names that it goes by.
    """

    def __init__(self, file: File, kind: str, table: Table, owner: "SubjectTables") -> None:
        self.path = file.path
        self._kind = kind
        self._file = file
        self._table = table
        self._owner = owner
        self._identifier = table.find(_ROW_KEYS[kind])
        self.names = {
            name: name
            for index, name in enumerate(table.names)
            if name and index != self._identifier
        }
        self._columns: dict[str, CleanedColumn] = {}
        self._texts: dict[str, list[str]] = {}

    @cached_property
    def _ids(self) -> dict[str, _Ids]:
        keys = ("sub", "ses") if self._kind in ("sessions", "phenotype") else ("sub",)
        columns = {key: self._table.find(_ID_COLUMNS[key]) for key in keys}
        return {k: _Ids(self._table.texts(c), k) for k, c in columns.items() if c is not None}

    def _rows(self, run: FileName) -> list[int]:
        matches = []
        for key, ids in self._ids.items():
            label = run.entities.get(key, "")
            if self._kind == "phenotype" and not label:
                continue
            known = self._owner.labels(key, run.entities["sub"])
            matches.append(set(ids.rows(label, known)) if label else set())
            if matches[-1] and not ids.is_exact(label):
                self._owner.note(
                    f"{self.path}: some ids are not spelled as the folders are. They were matched "
                    "without regard to prefix, case and leading zeros"
                )
        if self._kind == "scans":
            names = self.identifiers
            matches.append({row for row, name in enumerate(names) if _is_of_scan(name, run)})
        return sorted(set.intersection(*matches))

    def _cells(self, name: str) -> list[str]:
        if name not in self._texts:
            cells = self._table.texts(self._table.find(name) or 0)
            self._texts[name] = [cell.strip() for cell in cells]
        return self._texts[name]

    @property
    def identifiers(self) -> list[str]:
        return self._table.texts(self._identifier or 0)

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
            column, rows = self._column(header), self._rows(run)
            values = sorted({value for row in rows if (value := column.values[row])})
            if len(values) > 1:
                raise InputError(f"its rows for {run_name} differ in {name}: {listed(values)}")
        self._owner.used.add(name)
        if values:
            return TableCell(values[0], "", self.path, column.levels)
        written = self._cells(header)[rows[0]] if rows else None
        gap = f"no {name}" if written in ("", "n/a") else f"{name} is {written!r}"
        return TableCell(
            None, gap if rows else f"no row in {self.path.name}", self.path, column.levels
        )


class SubjectTables:
    """``participants.tsv``, ``sessions.tsv``, ``scans.tsv`` and ``phenotype/``, each read once.

    Their ids are matched with the folders in ``roots``. ``used`` has the columns that have been
    read. What the user must know of them goes to ``notes``.
    """

    def __init__(self, raw: Tree, roots: Sequence[Path], notes: list[str]) -> None:
        self._raw = raw
        self._roots = roots
        self._notes = notes
        self._listings: dict[Path, SubjectTableFile | None] = {}
        self._labels: dict[str, Spellings] = {}
        self.used: set[str] = set()

    def note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)

    def labels(self, key: str, subject: str) -> Spellings:
        """The labels of all the subjects' folders ("sub"), or of one subject's sessions ("ses")."""
        pattern = "sub-*/" if key == "sub" else f"sub-{subject}/ses-*/"
        if pattern not in self._labels:
            folders = [folder for root in self._roots for folder in root.glob(pattern)]
            labels = {folder.name.partition("-")[2] for folder in folders}
            self._labels[pattern] = _by_loose_form(labels, key)
        return self._labels[pattern]

    def _participants(self) -> SubjectTableFile | None:
        files = [file for file in self._raw.files_in(Path()) if file.path.name == _PARTICIPANTS]
        with muted():  # a table that is needed is judged when it is used
            return self._read(files[0], "participants") if files else None

    @cached_property
    def _phenotypes(self) -> list[SubjectTableFile]:
        """The tables in ``phenotype/``. The column total of bdi.tsv is ``total`` or ``bdi_total``.

        A name that ``participants.tsv`` has stays its own.
        """
        files = [file for file in self._raw.files_in(_PHENOTYPE) if file.path.suffix == ".tsv"]
        listings = [listing for file in files if (listing := self._read(file, "phenotype"))]
        participants = self._participants() if listings else None
        for listing in listings:
            headers = [name for name in listing.names if name != _ID_COLUMNS["ses"]]
            prefix = re.sub(r"\W", "_", listing.path.stem)
            names = {f"{prefix}_{header}": header for header in headers}
            names |= {header: header for header in headers}
            taken = participants.names if participants else {}
            listing.names = {name: header for name, header in names.items() if name not in taken}
        return listings

    def require_one_meaning(self, name: str) -> None:
        """Refuse a name that several of the tables in ``phenotype/`` have."""
        rivals = [listing for listing in self._phenotypes if name in listing.names]
        if len(rivals) > 1:
            full_names = [
                next(own for own, header in listing.names.items() if header == listing.names[name])
                for listing in rivals
            ]
            raise InputError(
                f"{self._raw.root / _PHENOTYPE}: {listed([own.path.name for own in rivals])} each "
                f"have a column {name!r}. Name one of {listed(full_names)}"
            )

    def subjects(self) -> set[str]:
        """The labels of all who have a folder, or else a row of ``participants.tsv``."""
        known = self.labels("sub", "")
        of_folders = [label for spellings in known.values() for label in spellings]
        labels = {label for label in of_folders if re.fullmatch("[a-zA-Z0-9+]+", label)}
        participants = self._participants()
        for cell in participants.identifiers if participants else ():
            if re.fullmatch("sub-[a-zA-Z0-9]+", cell) and _loosely(cell, "sub") not in known:
                labels.add(cell.removeprefix("sub-"))
        return labels

    def description(self, table: File, column: str) -> Any:
        """A column's entry in the nearest sidecar that has one."""
        folder = table.path.parent.relative_to(self._raw.root)
        for path, name in reversed(self._raw.files_above(folder)):
            is_sidecar = (name.suffix, name.extension) == (table.name.suffix, ".json")
            is_sidecar = is_sidecar and name.applies_to(table.name)
            if folder == _PHENOTYPE:  # these names are free, and inherit nothing
                is_sidecar = path == table.path.with_suffix(".json")
            if is_sidecar:
                try:
                    if column in self._raw.json(path):
                        return self._raw.json(path)[column]
                except InputError as error:
                    self.note(f"{error}. Any Levels in it are not used")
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
                if file.path not in self._listings:
                    self._listings[file.path] = self._read(file, name.suffix)
                if listing := self._listings[file.path]:
                    yield listing
