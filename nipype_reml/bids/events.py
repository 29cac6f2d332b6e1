"""A run's events."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.io.tables import Table, is_missing, read_table

UNTYPED = "event"  # the one condition of a file with no trial_type


@dataclass(frozen=True)
class Events:
    """``rows`` are those of the table that have an onset. Errors name the file."""

    path: Path
    table: Table
    rows: list[int]
    onsets: Floats
    durations: Floats

    def column(self, name: str) -> int:
        return _column(self.path, self.table, name)

    def texts(self, name: str) -> list[str | None]:
        cells = self.table.texts(self.column(name))
        return [None if is_missing(cells[row], word=True) else cells[row] for row in self.rows]

    def numbers(self, name: str) -> Floats:
        """NaN where a value is missing."""
        return _numbers(self.path, self.table, name)[self.rows]

    def conditions(self, column: str | None, notes: list[str]) -> list[str | None]:
        """Each event's condition; None for one that is not to be modelled."""
        if column is None and self.table.find("trial_type") is None:
            notes.append(
                f"{self.path.name} has no trial_type: its events are one condition, {UNTYPED!r}"
            )
            return [UNTYPED] * len(self.rows)
        names = self.texts(column or "trial_type")
        if unnamed := names.count(None):
            notes.append(
                f"{self.path.name}: left out {counted(unnamed, 'event')} with no condition"
            )
        return names


def _column(path: Path, table: Table, name: str) -> int:
    with about(path):
        if (found := table.find(name)) is None:
            raise InputError(f"it has no column {name!r}; it has {listed(table.names, 20)}")
    return found


def _numbers(path: Path, table: Table, name: str) -> Floats:
    column = _column(path, table, name)
    with about(path):
        return table.numbers_with_gaps(column, name)


def read_events(path: Path, notes: list[str]) -> Events:
    table = read_table(path, has_header=True)
    onsets, durations = (_numbers(path, table, name) for name in ("onset", "duration"))
    if (negative := np.flatnonzero(durations < 0)).size:
        raise InputError(f"{path}: line {table.lines[negative[0]]}: the duration is negative")
    timed = ~np.isnan(onsets)
    if untimed := int(np.count_nonzero(~timed)):
        notes.append(f"{path.name}: left out {counted(untimed, 'event')} with no onset")
    if brief := int(np.count_nonzero(np.isnan(durations[timed]))):
        notes.append(
            f"{path.name}: took {counted(brief, 'event')} with no duration as instantaneous"
        )
    return Events(
        path, table, np.flatnonzero(timed).tolist(), onsets[timed], np.nan_to_num(durations[timed])
    )
