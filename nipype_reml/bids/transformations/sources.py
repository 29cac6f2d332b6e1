"""Where a node's variables come from: events, confounds, tables, entities and sidecars."""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from nipype_reml.bids.inputs.contents import RunContents
from nipype_reml.bids.inputs.names import INDICES, key_of
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.transformations.namespace import Namespace, indicator
from nipype_reml.bids.transformations.variables import Variable, VariableKind, constants, series
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.inputs.cells import typed
from nipype_reml.design.inputs.events import Events
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.errors import listed

_TIMING = ("onset", "duration")
# fMRIPrep writes these columns only for the runs that need them.
_OPTIONAL_CONFOUNDS = re.compile("motion_outlier|non_steady|aroma_motion|cosine")


def as_text(value: Any) -> str | None:
    """A table's cell or a JSON value, as text. None stays None."""
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value)


def common_attribute(runs: Sequence[Run], name: str) -> Any:
    """The value that all the runs have; None if they differ."""
    values = [run.attribute(name) for run in runs]
    if values and all(value == values[0] for value in values):
        return values[0]
    return None


def _attribute(name: str, runs_by_unit: Sequence[Sequence[Run]]) -> Variable | None:
    """An entity, a sidecar's field or a table's column, by unit. None if no run has it."""
    if all(run.attribute(name) is None for run in chain.from_iterable(runs_by_unit)):
        return None
    cells = [as_text(common_attribute(runs, name)) for runs in runs_by_unit]
    entity = key_of(name)
    if entity is not None and entity not in INDICES:
        return constants(np.array(cells, object))  # a label stays text: ses-01 is not ses-1
    return constants(typed(cells))


def _cells(events: Events, name: str) -> list[Any]:
    if name == "onset":
        return events.onsets.tolist()
    if name == "duration":
        return events.durations.tolist()
    if name not in events.table.names:
        return [None] * len(events)
    if events.holds_numbers(name):
        return [None if np.isnan(value) else value for value in events.numbers(name).tolist()]
    return events.texts(name)


def _event_column(name: str, runs: Sequence[RunContents]) -> Variable:
    cells = []
    for run in runs:
        cells += _cells(run.events, name)
    values = typed(cells)
    units = np.repeat(np.arange(len(runs)), [len(run.events) for run in runs])
    onsets = np.concatenate([run.events.onsets for run in runs])
    durations = np.concatenate([run.events.durations for run in runs])
    return Variable(VariableKind.EVENTS, values, units, np.arange(len(units)), onsets, durations)


def _record_labels(
    name: str, variable: Variable, runs: Sequence[RunContents], usage: NameCheck
) -> None:
    """Record a text column's levels, so that two spellings of one level draw a warning."""
    for unit, contents in enumerate(runs):
        if contents.run:
            what = f"in task {contents.run.task}, the levels of {name}"
            usage.labels(what, variable.values[variable.units == unit], contents.events.path)


def _note_absence(
    name: str, is_present: Sequence[bool], labels: Sequence[str], notes: list[str]
) -> None:
    lacking = [label for label, has in zip(labels, is_present, strict=True) if not has]
    if lacking and not _OPTIONAL_CONFOUNDS.match(name):
        notes.append(f"there is no variable {name!r} in {listed(lacking)}")


def _run_variable(
    runs: Sequence[RunContents],
    labels: Sequence[str],
    usage: NameCheck,
    notes: list[str],
    name: str,
) -> Variable | None:
    """Read a variable from the events, or else the confounds, or else the runs' attributes."""
    in_events = [name in run.events.table.names or name in _TIMING for run in runs]
    if any(in_events):
        _note_absence(name, in_events, labels, notes)
        variable = _event_column(name, runs)
        if variable.holds_text:
            _record_labels(name, variable, runs, usage)
        return variable

    edges = [run.clock.edges for run in runs]
    if name == INTERCEPT:
        return series([np.ones(run.clock.n_volumes) for run in runs], edges, is_nuisance=True)

    in_confounds = []
    columns = []
    for run in runs:
        column = run.confounds.with_gaps(name)
        in_confounds.append(column is not None)
        if column is None:
            column = np.zeros(run.clock.n_volumes)
        columns.append(column)
    if any(in_confounds):
        _note_absence(name, in_confounds, labels, notes)
        return series(columns, edges, is_nuisance=True)

    return _attribute(name, [[contents.run] if contents.run else [] for contents in runs])


def run_namespace(
    runs: Sequence[RunContents], labels: Sequence[str], usage: NameCheck, notes: list[str]
) -> Namespace:
    """The variables of the runs of one fit."""
    columns: list[str] = []
    hidden: list[str] = []
    for contents in runs:
        columns += contents.events.table.names
        columns += contents.confounds.names
        if contents.run:
            hidden += contents.run.attribute_names()
    visible = [name for name in columns if name and name.lower() not in _TIMING]
    load = partial(_run_variable, runs, labels, usage, notes)
    return Namespace(load, visible, hidden, [run.clock for run in runs], usage, notes)


def estimate_namespace(
    contrasts: Sequence[str],
    runs_by_estimate: Sequence[Sequence[Run]],
    declared: Collection[str],
    usage: NameCheck,
    notes: list[str],
    group_columns: Mapping[str, Callable[[], list[str | None]]] | None = None,
) -> Namespace:
    """The variables of the estimates that enter a higher node.

    Estimate i is of ``contrasts[i]``. Each ``declared`` contrast is an indicator of its estimates,
    whether or not there are any. At the group level, ``group_columns`` has a function
    for the cells of each of the tables' columns, since other rules apply there.
    """
    names = constants(np.array(contrasts, object))
    runs = list(dict.fromkeys(chain.from_iterable(runs_by_estimate)))
    visible = list(contrasts)
    for run in runs:
        visible += run.table_columns()

    def in_one_level(contrast: str, ending: str) -> Variable | None:
        """An indicator of a contrast's estimates in one session, run or other level.

        The drafts name it ``contrast.level``, and Split names it ``contrast.entity[level]``.
        """
        entities = ["session", "run", "direction"]
        level = ending
        split_name = re.fullmatch(r"(.+)\[(.+)\]", ending)
        if split_name:
            entities = [split_name[1]]
            level = split_name[2]
        for entity in entities:
            factor = _attribute(entity, runs_by_estimate)
            if factor is None:
                continue
            is_in_level = indicator(factor, factor.level_named(level)).values == 1
            if is_in_level.any():
                return constants(indicator(names, contrast).values * is_in_level)
        return None

    def load(name: str) -> Variable | None:
        if name in declared:
            return indicator(names, name)
        if name == INTERCEPT:
            return constants(np.ones(len(names)))
        if name == "contrast":
            return names
        for contrast in declared:
            if name.startswith(f"{contrast}."):
                variable = in_one_level(contrast, name.removeprefix(f"{contrast}."))
                if variable is not None:
                    return variable
        if group_columns and name in group_columns and not key_of(name):
            cells = group_columns[name]()
            return constants(typed(cells)) if any(cells) else None
        return _attribute(name, runs_by_estimate)

    # This stays lazy, because listing a run's attributes reads its sidecars.
    attributes = chain.from_iterable(run.attribute_names() for run in runs)
    hidden = chain(["contrast"], group_columns or (), declared, attributes)
    return Namespace(load, visible, hidden, [], usage, notes)
