"""A run's events."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.io.text.cells import is_missing
from nipype_reml.io.text.tables import Table, read_table

UNTYPED = "event"  # the one condition of a file with no trial_type


def _on_one_line(cell: str) -> str | None:
    """Tabs and line breaks become spaces, since a header's labels cannot hold them."""
    if is_missing(cell, word=True):
        return None
    return re.sub(r"\s*[\t\n]\s*", " ", cell)


@dataclass(frozen=True)
class Events:
    """The events of a run, in order of onset. Errors name the file.

    ``rows`` has each event's row in ``table``. ``onsets`` and ``durations`` are in seconds. A row
    with no onset is not an event.
    """

    path: Path | None
    table: Table
    rows: list[int]
    onsets: Floats
    durations: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        with about(self.path):
            return self.table.find(name) is not None

    def texts(self, name: str) -> list[str | None]:
        """Each event's cell in a column, or None where it is missing."""
        cells = self.table.texts(_column(self.path, self.table, name))
        return [_on_one_line(cells[row]) for row in self.rows]

    def holds_numbers(self, name: str) -> bool:
        return self.table.holds_numbers(_column(self.path, self.table, name))

    def numbers(self, name: str) -> Floats:
        """Each event's number in a column, or NaN where it is missing."""
        return _numbers(self.path, self.table, name)[self.rows]

    def conditions(self, column: str | None, notes: list[str]) -> list[str | None]:
        """Each event's condition; None for one that is not to be modelled."""
        if self.path is None or not self.rows:
            return []
        if column is None and self.table.find("trial_type") is None:
            notes.append(
                f"{self.path.name} has no trial_type column, so all its events are modelled as one "
                f"condition, {UNTYPED!r}"
            )
            return [UNTYPED] * len(self.rows)
        names = self.texts(column or "trial_type")
        unnamed = names.count(None)
        if unnamed:
            notes.append(
                f"{self.path.name}: left out {counted(unnamed, 'event')} with no condition"
            )
        return names


NO_EVENTS = Events(None, Table((), [], []), [], np.zeros(0), np.zeros(0))


def _column(path: Path | None, table: Table, name: str) -> int:
    with about(path):
        column = table.find(name)
        if column is None:
            raise InputError(f"it has no column {name!r}; it has {listed(table.names, 20)}")
    return column


def _numbers(path: Path | None, table: Table, name: str) -> Floats:
    column = _column(path, table, name)
    with about(path):
        return table.numbers_with_gaps(column, name)


def read_events(path: Path, notes: list[str]) -> Events:
    """Read an ``events.tsv``. A file with no rows has no events, and needs no header."""
    table = read_table(path, has_header=True, may_be_empty=True)
    if not table.rows:
        notes.append(f"{path.name} has no rows, so its run has no events")
        return replace(NO_EVENTS, path=path, table=table)
    onsets = _numbers(path, table, "onset")
    durations = _numbers(path, table, "duration")
    negative = np.flatnonzero(durations < 0)
    if negative.size:
        raise InputError(f"{path}: line {table.lines[negative[0]]}: the duration is negative")
    timed = np.flatnonzero(~np.isnan(onsets))
    untimed = len(onsets) - len(timed)
    if untimed:
        notes.append(f"{path.name}: left out {counted(untimed, 'event')} with no onset")
    without_duration = int(np.count_nonzero(np.isnan(durations[timed])))
    if without_duration:
        notes.append(
            f"{path.name}: treated {counted(without_duration, 'event')} with no duration as "
            "instantaneous"
        )
    rows = timed[np.argsort(onsets[timed], kind="stable")]
    return Events(path, table, rows.tolist(), onsets[rows], np.nan_to_num(durations[rows]))
