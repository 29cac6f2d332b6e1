"""A Stats Model's variables, and how variables with different rows are lined up.

Event times are never rounded to a sampling rate. Where events and time series are combined, time is
cut at every onset and offset, so that each variable is constant on each resulting segment.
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

Values = NDArray[Any]  # numbers with NaN for n/a, or strings with None
_DIGITS = 6  # times that agree to a microsecond are one time
_BOOLEANS = {"true": 1.0, "false": 0.0}


class VariableKind(Enum):
    CONSTANT = "one value for each unit"
    EVENTS = "one value for each event"
    SERIES = "a value at every moment"


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of a model, as a table with a row for each event, segment of time or unit.

    A unit is a run of a Run node, or an estimate that enters a higher node.

    Attributes
    ----------
    units : ndarray, shape (rows,)
        The unit that each row belongs to.
    rows : ndarray, shape (rows,)
        An identifier of each row's event or unit, which stays the same when others are removed.
    onsets, durations : ndarray, shape (rows,)
        In seconds. The rows of a series cover each run in order of time, without gaps. A row of no
        duration holds the series' value at that moment plus that of an instantaneous event.
    rate : float or None
        The sampling rate that Lag counts in, if it is not that of the volumes.
    is_nuisance : bool
        Whether the variable derives from confounds alone.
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
    def holds_text(self) -> bool:
        return self.values.dtype == object

    @property
    def missing(self) -> Bools:
        if self.holds_text:
            return np.array([value is None for value in self.values], bool)
        return np.isnan(self.values)

    @property
    def weights(self) -> Floats:
        """How much each row counts in a mean."""
        if self.kind is VariableKind.SERIES:
            return self.durations
        return np.ones(len(self))

    def with_values(self, values: Values) -> "Variable":
        return replace(self, values=values)

    def subset(self, chosen: Bools | Ints) -> "Variable":
        return replace(
            self,
            values=self.values[chosen],
            units=self.units[chosen],
            rows=self.rows[chosen],
            onsets=self.onsets[chosen],
            durations=self.durations[chosen],
        )

    def keeping(self, kept: Bools) -> "Variable":
        """Drop the rows that are not ``kept``. A series cannot have gaps, so it is zero there."""
        if self.kind is VariableKind.SERIES:
            return self.with_values(np.where(kept, self.values, _filled(self, len(self), 0)))
        return self.subset(kept)

    def as_numbers(self, name: str) -> "Variable":
        if not self.holds_text:
            return self
        numbers = np.full(len(self), np.nan)
        for row in np.flatnonzero(~self.missing):
            text = self.values[row]
            value = _BOOLEANS.get(text.lower(), number(text))
            if value is None:
                raise InputError(
                    f"{name!r} contains text, such as {text!r}, but numbers are needed. "
                    "Apply Factor to it first"
                )
            numbers[row] = value
        return self.with_values(numbers)

    def level_names(self) -> Values:
        """Each row's value as the name of a level; None where it is missing."""
        if self.holds_text:
            return self.values
        names = [None if np.isnan(value) else level_name(value) for value in self.values]
        return np.array(names, object)

    def level_named(self, level: object) -> str:
        """The variable's own spelling of a level: where it holds numbers, 1.0 is 1."""
        value = number(str(level))
        if self.holds_text or value is None:
            return str(level)
        return level_name(value)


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


def _filled(variable: Variable, count: int, fill: float) -> Values:
    """An array of the variable's type, full of ``fill``; or of None, if the variable is text."""
    if variable.holds_text:
        return np.full(count, None, object)
    return np.full(count, fill, float)


def _events_at(events: Variable, times: Floats, is_instant: Bools, fill: float) -> Values:
    """The values of one unit's events at ``times``, with ``fill`` outside the events.

    Where events overlap, numbers add up, and text is taken from the last event.
    """
    values = _filled(events, len(times), fill)
    is_covered = np.zeros(len(times), bool)
    times = times.round(_DIGITS)
    for row in np.flatnonzero(~events.missing):
        onset = events.onsets[row].round(_DIGITS)
        offset = (events.onsets[row] + events.durations[row]).round(_DIGITS)
        if offset > onset:
            during = (times >= onset) & (times < offset)
        else:
            during = is_instant & (times == onset)
        if events.holds_text:
            values[during] = events.values[row]
        else:
            values[during] = np.where(is_covered[during], values[during], 0) + events.values[row]
        is_covered |= during
    return values


def _series_at(steps: Variable, times: Floats, is_instant: Bools, fill: float) -> Values:
    """The values of one unit's series at ``times``, with ``fill`` outside the series."""
    onsets = steps.onsets.round(_DIGITS)
    times = times.round(_DIGITS)
    segment = np.searchsorted(onsets, times, "right") - 1
    # An instantaneous segment has the same onset as the one that follows it.
    previous = np.maximum(segment - 1, 0)
    is_previous = is_instant & (segment > 0) & (onsets[previous] == times)
    segment = np.where(is_previous, previous, segment)
    offsets = (steps.onsets + steps.durations).round(_DIGITS)
    inside = (segment >= 0) & ((times < offsets[segment]) | (times == onsets[segment]))
    values = _filled(steps, len(times), fill)
    values[inside] = steps.values[segment[inside]]
    return values


def _has_same_segments(variable: Variable, other: Variable) -> bool:
    has_same_units = np.array_equal(variable.units, other.units)
    return has_same_units and np.array_equal(variable.onsets, other.onsets)


def _looked_up(variable: Variable, identifiers: Ints, fill: float) -> Values:
    """The values of the rows with these ``identifiers``; ``fill`` where there is no such row."""
    index_of = {row: index for index, row in enumerate(variable.rows.tolist())}
    indices = np.array([index_of.get(row, -1) for row in identifiers.tolist()], int)
    is_found = indices >= 0
    values = _filled(variable, len(identifiers), fill)
    values[is_found] = variable.values[indices[is_found]]
    return values


def values_on(frame: Variable, variable: Variable, fill: float = np.nan) -> Values:
    """The values of ``variable`` at the rows of ``frame``; ``fill`` where it has none."""
    if variable.kind is VariableKind.CONSTANT:
        return _looked_up(variable, frame.units, fill)
    if variable.kind is VariableKind.EVENTS and frame.kind is VariableKind.EVENTS:
        return _looked_up(variable, frame.rows, fill)
    if frame.kind is VariableKind.CONSTANT:
        raise InputError(
            "a variable that changes over time cannot be used to split, filter or group one "
            "that is constant"
        )
    if variable.kind is frame.kind and _has_same_segments(variable, frame):
        return variable.values.copy()

    # An event takes the value at its onset, and a segment of a series the value at its middle.
    times = frame.onsets
    if frame.kind is VariableKind.SERIES:
        times = frame.onsets + frame.durations / 2
    values = _filled(variable, len(frame), fill)
    values_at = _events_at if variable.kind is VariableKind.EVENTS else _series_at
    for unit in np.unique(variable.units):
        rows = frame.units == unit
        part = variable.subset(variable.units == unit)
        values[rows] = values_at(part, times[rows], frame.durations[rows] == 0, fill)
    return values


def has_row_at(variable: Variable, frame: Variable) -> Bools:
    """A mask of the rows of ``frame`` at which the variable has a row."""
    return values_on(frame, variable.with_values(np.ones(len(variable))), fill=0) > 0


def _segments(timed: Sequence[Variable], clocks: Sequence[Clock]) -> Variable:
    """A series of zeros, cut wherever one of the variables changes."""
    edges_by_run = []
    for unit, clock in enumerate(clocks):
        onsets: Floats = np.zeros(0)
        durations: Floats = np.zeros(0)
        for variable in timed:
            in_run = variable.units == unit
            onsets = np.append(onsets, variable.onsets[in_run])
            durations = np.append(durations, variable.durations[in_run])
        starts = onsets.round(_DIGITS)
        stops = (onsets + durations).round(_DIGITS)
        instants = np.unique(starts[starts == stops])
        # An instantaneous event needs a segment after it, even at the very end of the run.
        ends = np.concatenate([clock.edges[[0, -1]], instants[-1:] + clock.tr]).round(_DIGITS)
        edges = np.unique(np.concatenate([starts, stops, ends]))
        edges_by_run.append(np.sort(np.concatenate([edges, instants])))
    rates = [variable.rate for variable in timed if variable.rate]
    zeros = [np.zeros(len(edges) - 1) for edges in edges_by_run]
    return series(zeros, edges_by_run, rate=max(rates, default=None))


def _all_rows(variables: Sequence[Variable]) -> Variable | None:
    """The union of the variables' rows, or None if they disagree on an event's timing."""
    units = np.concatenate([variable.units for variable in variables])
    rows = np.concatenate([variable.rows for variable in variables])
    onsets = np.concatenate([variable.onsets for variable in variables])
    durations = np.concatenate([variable.durations for variable in variables])
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    first_copy = first[inverse]
    if (onsets[first_copy] != onsets).any() or (durations[first_copy] != durations).any():
        return None
    with_repeats = Variable(variables[0].kind, np.zeros(len(rows)), units, rows, onsets, durations)
    return with_repeats.subset(first)


def common_rows(variables: Sequence[Variable], clocks: Sequence[Clock], dense: bool) -> Variable:
    """Rows on which all the variables can be combined: their events, or else time segments."""
    timed = [variable for variable in variables if variable.kind is not VariableKind.CONSTANT]
    is_series = [variable.kind is VariableKind.SERIES for variable in timed]
    if timed and all(is_series) and all(_has_same_segments(v, timed[0]) for v in timed):
        frame: Variable | None = timed[0]
    elif any(is_series) or (dense and clocks):
        frame = None
    else:
        frame = _all_rows(timed or variables)
    if frame is None:
        frame = _segments(timed, clocks)
    return replace(
        frame,
        is_nuisance=bool(timed) and all(variable.is_nuisance for variable in timed),
        is_convolved=any(variable.is_convolved for variable in timed),
    )


def as_series(variable: Variable, clocks: Sequence[Clock]) -> Variable:
    """The variable as a time series, with zeros between its events."""
    frame = common_rows([variable], clocks, dense=True)
    return frame.with_values(values_on(frame, variable, fill=0))


def boxcars(variable: Variable, unit: int) -> tuple[Floats, Floats, Floats]:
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
    is_series = variable.kind is VariableKind.SERIES
    if is_series and np.array_equal(variable.onsets[in_unit], edges[:-1]):
        return np.nan_to_num(variable.values[in_unit])
    means = np.zeros(len(edges) - 1)
    edges = edges.round(_DIGITS)
    for onset, duration, height in zip(*boxcars(variable, unit), strict=True):
        start, stop = np.round([onset, onset + duration], _DIGITS)
        if start == stop:
            means[(edges[:-1] <= start) & (start < edges[1:])] += height
        else:
            first = max(int(np.searchsorted(edges, start, "right")) - 1, 0)
            touched = edges[first : np.searchsorted(edges, stop) + 1]
            fractions = np.diff(np.clip(touched, start, stop)) / np.diff(touched)
            means[first : first + len(fractions)] += height * fractions
    return means
