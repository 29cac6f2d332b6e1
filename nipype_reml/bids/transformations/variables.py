"""A Stats Model's variables, and how variables with different rows are lined up.

Timing is never sampled. Where events and time series meet, time is cut at every onset and offset,
so that each variable is constant on each piece.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nipype_reml.design.inputs.cells import level_name
from nipype_reml.design.inputs.runs import Clock
from nipype_reml.engine.arrays import Bools, Floats, Ints
from nipype_reml.errors import InputError
from nipype_reml.io.text.decoding import number

Values = NDArray[Any]  # numbers with NaN for n/a, or words with None
_DIGITS = 6  # times that agree to a microsecond are one time
_TRUTH = {"true": 1.0, "false": 0.0}


class VariableKind(Enum):
    CONSTANT = "one value for each unit"
    EVENTS = "one value for each event"
    SERIES = "a value at every moment"


@dataclass(frozen=True, eq=False)
class Variable:
    """Rows of values. A unit is a run of a Run node, or an estimate that enters a higher node.

    Row i belongs to the unit ``units[i]``. ``rows[i]`` identifies its event, or its unit, and
    keeps doing so when other rows are removed. The rows of a series tile each run in order of
    time; one of no duration holds the level at that moment plus an instantaneous event.

    ``rate`` is the sampling rate that Lag counts in, if it is not that of the volumes.
    ``is_nuisance`` marks what derives from confounds alone.
    """

    kind: VariableKind
    values: Values
    units: Ints
    rows: Ints
    onsets: Floats
    durations: Floats
    rate: float | None = None
    is_nuisance: bool = False
    is_convolved: bool = False

    def __len__(self) -> int:
        return len(self.values)

    @property
    def holds_words(self) -> bool:
        return self.values.dtype == object

    @property
    def missing(self) -> Bools:
        if self.holds_words:
            return np.array([value is None for value in self.values], bool)
        return np.isnan(self.values)

    @property
    def weights(self) -> Floats:
        """How much each row counts in a mean."""
        return self.durations if self.kind is VariableKind.SERIES else np.ones(len(self))

    def with_values(self, values: Values) -> "Variable":
        return replace(self, values=values)

    def subset(self, chosen: Bools | Ints) -> "Variable":
        names = ("values", "units", "rows", "onsets", "durations")
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def keeping(self, kept: Bools) -> "Variable":
        """Drop the rows that are not ``kept``. A series cannot have gaps, so it is zero there."""
        if self.kind is VariableKind.SERIES:
            return self.with_values(np.where(kept, self.values, _blank(self, len(self), 0)))
        return self.subset(kept)

    def as_numbers(self, name: str) -> "Variable":
        if not self.holds_words:
            return self
        numbers = np.full(len(self), np.nan)
        for row in np.flatnonzero(~self.missing):
            word = self.values[row]
            value = _TRUTH.get(word.lower(), number(word))
            if value is None:
                raise InputError(
                    f"{name!r} holds words, such as {word!r}: apply Factor to it first"
                )
            numbers[row] = value
        return self.with_values(numbers)

    def level_names(self) -> Values:
        """Each row's value as the name of a level; None where it is missing."""
        if self.holds_words:
            return self.values
        names = [None if np.isnan(value) else level_name(value) for value in self.values]
        return np.array(names, object)

    def level_named(self, level: object) -> str:
        """The variable's own spelling of a level: where it holds numbers, 1.0 is 1."""
        value = None if self.holds_words else number(str(level))
        return str(level) if value is None else level_name(value)


def constants(values: Values) -> Variable:
    """A variable with one value for each unit."""
    units = np.arange(len(values))
    return Variable(VariableKind.CONSTANT, values, units, units, 0.0 * units, 0.0 * units)


ABSENT = constants(np.zeros(0))  # a variable that these runs lack


def series(by_unit: Sequence[Floats], edges: Sequence[Floats], **fields: Any) -> Variable:
    """A time series, in which value k of each unit holds from its edge k to its edge k + 1."""
    units = np.repeat(np.arange(len(by_unit)), [len(values) for values in by_unit])
    onsets = np.concatenate([times[:-1] for times in edges])
    durations = np.concatenate([np.diff(times) for times in edges])
    values = np.concatenate(by_unit)
    return Variable(
        VariableKind.SERIES, values, units, np.arange(len(units)), onsets, durations, **fields
    )


def _blank(variable: Variable, count: int, fill: float) -> Values:
    return np.full(count, None, object) if variable.holds_words else np.full(count, fill, float)


def _events_at(events: Variable, times: Floats, is_instant: Bools, fill: float) -> Values:
    """The values of one unit's events at ``times``, with ``fill`` outside the events.

    Where events overlap, numbers add up, and of words the last counts.
    """
    values = _blank(events, len(times), fill)
    is_covered = np.zeros(len(times), bool)
    times = times.round(_DIGITS)
    for row in np.flatnonzero(~events.missing):
        onset = events.onsets[row].round(_DIGITS)
        offset = (events.onsets[row] + events.durations[row]).round(_DIGITS)
        if offset > onset:
            during = (times >= onset) & (times < offset)
        else:
            during = is_instant & (times == onset)
        if events.holds_words:
            values[during] = events.values[row]
        else:
            values[during] = np.where(is_covered[during], values[during], 0) + events.values[row]
        is_covered |= during
    return values


def _series_at(steps: Variable, times: Floats, is_instant: Bools, fill: float) -> Values:
    """The values of one unit's series at ``times``, with ``fill`` outside the series."""
    onsets = steps.onsets.round(_DIGITS)
    times = times.round(_DIGITS)
    piece = np.searchsorted(onsets, times, "right") - 1
    before = np.maximum(piece - 1, 0)
    piece = np.where(is_instant & (piece > 0) & (onsets[before] == times), before, piece)
    offsets = (steps.onsets + steps.durations).round(_DIGITS)
    inside = (piece >= 0) & ((times < offsets[piece]) | (times == onsets[piece]))
    values = _blank(steps, len(times), fill)
    values[inside] = steps.values[piece[inside]]
    return values


def _has_same_pieces(variable: Variable, other: Variable) -> bool:
    return np.array_equal(variable.units, other.units) and np.array_equal(
        variable.onsets, other.onsets
    )


def values_on(frame: Variable, variable: Variable, fill: float = np.nan) -> Values:
    """The values of ``variable`` at the rows of ``frame``; ``fill`` where it has none."""
    values = _blank(variable, len(frame), fill)
    if variable.kind is VariableKind.CONSTANT or variable.kind is frame.kind is VariableKind.EVENTS:
        place_of = {row: place for place, row in enumerate(variable.rows.tolist())}
        keys = frame.units if variable.kind is VariableKind.CONSTANT else frame.rows
        places = np.array([place_of.get(key, -1) for key in keys.tolist()], int)
        values[places >= 0] = variable.values[places[places >= 0]]
        return values
    if frame.kind is VariableKind.CONSTANT:
        raise InputError("a variable that changes in time cannot divide one that does not")
    if variable.kind is frame.kind and _has_same_pieces(variable, frame):
        return variable.values.copy()
    # A piece of a series is asked at its middle, and an event at its onset.
    times = (
        frame.onsets + frame.durations / 2 if frame.kind is VariableKind.SERIES else frame.onsets
    )
    values_at = _events_at if variable.kind is VariableKind.EVENTS else _series_at
    for unit in np.unique(variable.units):
        rows = frame.units == unit
        part = variable.subset(variable.units == unit)
        values[rows] = values_at(part, times[rows], frame.durations[rows] == 0, fill)
    return values


def covers(variable: Variable, frame: Variable) -> Bools:
    """A mask of the rows of ``frame`` at which the variable has a row."""
    return values_on(frame, variable.with_values(np.ones(len(variable))), fill=0) > 0


def _pieces(timed: Sequence[Variable], clocks: Sequence[Clock]) -> Variable:
    """A series of zeros, cut wherever one of the variables changes."""
    parts = []
    for unit, clock in enumerate(clocks):
        onsets = np.concatenate([[], *(v.onsets[v.units == unit] for v in timed)])
        durations = np.concatenate([[], *(v.durations[v.units == unit] for v in timed)])
        starts, stops = onsets.round(_DIGITS), (onsets + durations).round(_DIGITS)
        instants = np.unique(starts[starts == stops])
        # An instant needs a piece after it, even at the very end.
        ends = np.concatenate([clock.edges[[0, -1]], instants[-1:] + clock.tr]).round(_DIGITS)
        edges = np.unique(np.concatenate([starts, stops, ends]))
        parts.append(np.sort(np.concatenate([edges, instants])))
    rates = [variable.rate for variable in timed if variable.rate]
    zeros = [np.zeros(len(edges) - 1) for edges in parts]
    return series(zeros, parts, rate=max(rates, default=None))


def _all_rows(variables: Sequence[Variable]) -> Variable | None:
    """The union of the variables' rows, or None if they disagree on an event's timing."""
    units, rows, onsets, durations = (
        np.concatenate([getattr(variable, name) for variable in variables])
        for name in ("units", "rows", "onsets", "durations")
    )
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    if (onsets[first][inverse] != onsets).any() or (durations[first][inverse] != durations).any():
        return None
    every = Variable(variables[0].kind, np.zeros(len(rows)), units, rows, onsets, durations)
    return every.subset(first)


def common_rows(variables: Sequence[Variable], clocks: Sequence[Clock], dense: bool) -> Variable:
    """Rows on which all the variables can be combined: their events, or else pieces of time."""
    timed = [variable for variable in variables if variable.kind is not VariableKind.CONSTANT]
    is_series = [variable.kind is VariableKind.SERIES for variable in timed]
    if timed and all(is_series) and all(_has_same_pieces(v, timed[0]) for v in timed):
        frame: Variable | None = timed[0]
    elif any(is_series) or (dense and clocks):
        frame = None
    else:
        frame = _all_rows(timed or variables)
    return replace(
        _pieces(timed, clocks) if frame is None else frame,
        is_nuisance=bool(timed) and all(variable.is_nuisance for variable in timed),
        is_convolved=any(variable.is_convolved for variable in timed),
    )


def as_series(variable: Variable, clocks: Sequence[Clock]) -> Variable:
    """The variable as a time series, with zeros between its events."""
    frame = common_rows([variable], clocks, dense=True)
    return frame.with_values(values_on(frame, variable, fill=0))


def boxes(variable: Variable, unit: int) -> tuple[Floats, Floats, Floats]:
    """Onsets, durations and heights that add up to the variable in one run. n/a adds nothing."""
    part = variable.subset(variable.units == unit)
    heights = np.nan_to_num(part.values)
    if part.kind is VariableKind.SERIES:
        instants = np.flatnonzero(part.durations == 0)
        heights[instants] -= heights[instants + 1]
    present = heights != 0
    return part.onsets[present], part.durations[present], heights[present]


def interval_means(variable: Variable, unit: int, edges: Floats) -> Floats:
    """The variable's mean between each two edges. An instantaneous event fills its interval."""
    in_unit = variable.units == unit
    if variable.kind is VariableKind.SERIES and np.array_equal(
        variable.onsets[in_unit], edges[:-1]
    ):
        return np.nan_to_num(variable.values[in_unit])
    means = np.zeros(len(edges) - 1)
    edges = edges.round(_DIGITS)
    for onset, duration, height in zip(*boxes(variable, unit), strict=True):
        start, stop = np.round([onset, onset + duration], _DIGITS)
        if start == stop:
            means[(edges[:-1] <= start) & (start < edges[1:])] += height
        else:
            first = max(int(np.searchsorted(edges, start, "right")) - 1, 0)
            touched = edges[first : np.searchsorted(edges, stop) + 1]
            shares = np.diff(np.clip(touched, start, stop)) / np.diff(touched)
            means[first : first + len(shares)] += height * shares
    return means
