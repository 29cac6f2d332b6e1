"""The runs that the user leaves out: those that a table lists, and those with too much motion."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.bids.inputs.listings import FolderLabels
from nipype_reml.bids.inputs.names import Entities, comparable, key_of
from nipype_reml.bids.inputs.runs import Run, StudyLayout
from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.engine.arrays import Bools
from nipype_reml.errors import InputError, about, listed, suggestion
from nipype_reml.io.text.cells import SHEET_ERROR, is_missing
from nipype_reml.io.text.decoding import number
from nipype_reml.io.text.tables import read_table
from nipype_reml.options.declaration import options_of
from nipype_reml.options.study import ExclusionOptions

# The rules, by their keys in the sidecars.
BY_DISPLACEMENT = options_of(ExclusionOptions)["exclude_fd"].sidecar
BY_CENSORING = options_of(ExclusionOptions)["exclude_censored"].sidecar
BY_TABLE = options_of(ExclusionOptions)["exclude"].sidecar
_KEYS = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo")
_REASONS = ("reason", "reasons", "comment", "comments", "note", "notes", "remark", "remarks")
_COLUMNS = ("participant_id", "session", "task", "run", "acquisition", "direction", "reason")


class Motion(NamedTuple):
    """How much a run moved, and how many of its volumes are censored.

    ``mean_displacement`` is the mean framewise displacement of the ``n_measured`` volumes for which
    it is known, or NaN if there are none.
    """

    n_volumes: int
    n_censored: int
    mean_displacement: float
    n_measured: int

    @classmethod
    def of(cls, confounds: Confounds, kept: Bools) -> "Motion":
        displacement = confounds.displacement()
        measured = displacement[np.isfinite(displacement)]
        mean = float(measured.mean()) if len(measured) else math.nan
        return cls(len(kept), int(np.count_nonzero(~kept)), mean, len(measured))

    @classmethod
    def over(cls, runs: Sequence["Motion"]) -> "Motion":
        """Several runs together. Censored volumes count in the mean displacement."""
        n_volumes = n_censored = n_measured = 0
        displacement_sums = []
        for run in runs:
            n_volumes += run.n_volumes
            n_censored += run.n_censored
            n_measured += run.n_measured
            if run.n_measured:
                displacement_sums.append(run.mean_displacement * run.n_measured)
        mean = sum(displacement_sums) / n_measured if n_measured else math.nan
        return cls(n_volumes, n_censored, mean, n_measured)

    @property
    def censored_share(self) -> float:
        return self.n_censored / self.n_volumes if self.n_volumes else math.nan

    def to_json(self) -> dict[str, Any]:
        return {
            "Volumes": self.n_volumes,
            "CensoredVolumes": self.n_censored,
            "MeanFramewiseDisplacement": self.mean_displacement if self.n_measured else None,
            "VolumesWithDisplacement": self.n_measured,
        }

    @classmethod
    def from_json(cls, fields: Mapping[str, Any]) -> "Motion":
        mean = fields["MeanFramewiseDisplacement"]
        return cls(
            int(fields["Volumes"]),
            int(fields["CensoredVolumes"]),
            math.nan if mean is None else float(mean),
            int(fields["VolumesWithDisplacement"]),
        )


class Exclusion(NamedTuple):
    """Why a run is left out: in words, and by the ``rule``'s sidecar key and its ``limit``."""

    reason: str
    rule: str
    limit: Any
    motion: Motion | None = None


class _Row(NamedTuple):
    """A row of the exclusion table. It excludes the runs that have all its ``entities``."""

    entities: Entities
    reason: str

    def matches(self, entities: Entities) -> bool:
        for key, label in self.entities.items():
            if comparable(key, entities.get(key, "")) != label:
                return False
        return True


def _key(column: str) -> str | None:
    """The key of the entity that a column holds, or None for a column of reasons."""
    name = column.casefold().replace(" ", "_").removesuffix("_id")
    key = "sub" if name == "participant" else key_of(name)
    if key not in _KEYS and name not in _REASONS:
        raise InputError(f"its column {column!r} is not understood{suggestion(column, _COLUMNS)}")
    return key


def _label(key: str, cell: str, known: Mapping[str, FolderLabels]) -> str:
    """A cell's label as file names spell it, undoing a spreadsheet's changes such as 1 for 01."""
    if SHEET_ERROR.fullmatch(cell):
        raise InputError(
            f"{cell} is a spreadsheet's error code, not a label. Replace it with the intended label"
        )
    if key in known:
        return known[key].meant_by(cell)
    if key in ("run", "echo"):
        value = number(cell)
        if value is not None:
            return comparable(key, f"{value:g}")
    return comparable(key, cell)


def named_in(layout: StudyLayout) -> list[Entities]:
    """The entities of every subject's files and folders, in the raw and preprocessed datasets."""
    names = set()
    for tree in (layout.raw, layout.preprocessed):
        for folder in tree.subject_folders():
            subject = folder.parts[0].removeprefix("sub-")
            names.add(frozenset({("sub", subject)}))
            for file in tree.files_in(folder):
                names.add(frozenset(file.name.entities.items()))
    return list(map(dict, names))


def _parse_row(
    keys: Sequence[str | None], cells: Sequence[str], known: Mapping[str, FolderLabels], path: Path
) -> _Row:
    entities = {}
    reasons = []
    for key, cell in zip(keys, cells, strict=True):
        is_empty = is_missing(cell, word=True)
        if key is None:
            if not is_empty:
                reasons.append(" ".join(cell.split()))
        # An empty cell means "all", which an error such as #N/A must not. `_label` refuses it.
        elif not is_empty or SHEET_ERROR.fullmatch(cell):
            entities[key] = _label(key, cell, known)
    if not entities:
        raise InputError("it names no subject, session, task or run")
    return _Row(entities, listed(reasons) or f"listed in {path.name}")


def _read_rows(path: Path, names: Sequence[Entities]) -> Iterator[_Row]:
    """Read the exclusion table. A row that matches none of the ``names`` is a likely typo."""
    table = read_table(path, has_header=True)
    known = {}
    for key in ("sub", "ses"):
        labels = {name[key] for name in names if key in name}
        known[key] = FolderLabels(labels, key)
    by_subject: dict[str, list[Entities]] = {}
    for name in names:
        by_subject.setdefault(name.get("sub", ""), []).append(name)
    with about(path):
        keys = [_key(column) for column in table.names]
        for key in _KEYS:
            if keys.count(key) > 1:
                raise InputError(f"several columns give the BIDS entity {key}. Keep only one")
    for line, cells in zip(table.lines, table.rows, strict=True):
        with about(f"{path}: line {line}"):
            row = _parse_row(keys, cells, known, path)
            candidates = names
            if "sub" in row.entities:
                candidates = by_subject.get(row.entities["sub"], [])
            if not any(map(row.matches, candidates)):
                named = listed([f"{key}-{label}" for key, label in row.entities.items()])
                raise InputError(f"no file of the study has {named}")
        yield row


class Exclusions:
    """The user's rules. Each method gives the reason why a run is left out, or None if it is not.

    ``names`` is a function that lists the entities of the study's files, to check the table by.
    """

    def __init__(self, options: ExclusionOptions, names: Callable[[], Sequence[Entities]]) -> None:
        self._options = options
        self._rows: dict[str | None, list[tuple[int, _Row]]] = {}  # by subject
        if options.exclude:
            for position, row in enumerate(_read_rows(options.exclude, names())):
                self._rows.setdefault(row.entities.get("sub"), []).append((position, row))

    @property
    def needs_motion(self) -> bool:
        return self._options.exclude_fd is not None or self._options.exclude_censored is not None

    def by_name(self, run: Run) -> Exclusion | None:
        """The table's reason. No file of the run is opened, since it may be excluded as damaged."""
        table = self._options.exclude
        if table is None:
            return None
        rows = [*self._rows.get(run.entities["sub"], ()), *self._rows.get(None, ())]
        for _, row in sorted(rows):
            if row.matches(run.entities):
                return Exclusion(row.reason, BY_TABLE, table.name)
        return None

    def by_motion(self, motion: Motion, source: object) -> Exclusion | None:
        """The reason, if the ``motion`` is above a limit. ``source`` names the run in errors."""
        fd_limit = self._options.exclude_fd
        censored_limit = self._options.exclude_censored
        mean = motion.mean_displacement
        fraction = motion.censored_share
        if self.needs_motion and not motion.n_volumes:
            raise InputError(
                f"the head motion of {source} is not known. Give --derivatives, so that it can be "
                "read from fMRIPrep's confounds"
            )
        if fd_limit is not None and not motion.n_measured:
            raise InputError(f"{source} has no framewise_displacement, which --exclude-fd needs")
        if fd_limit is not None and mean > fd_limit:
            reason = f"mean framewise displacement {mean:.3g} mm, above {fd_limit:g}"
            return Exclusion(reason, BY_DISPLACEMENT, fd_limit, motion)
        if censored_limit is not None and fraction > censored_limit:
            reason = f"{fraction:.1%} of the volumes censored, above {100 * censored_limit:g}%"
            return Exclusion(reason, BY_CENSORING, censored_limit, motion)
        return None


def exclusion_note(run: Run, exclusion: Exclusion) -> str:
    return f"{run.acquisition} is excluded: {exclusion.reason}"
