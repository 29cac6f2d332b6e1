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


def as_text(value: Any) -> str | None:
    """A table's cell or a JSON value, as text. None stays None."""
    return value if value is None or isinstance(value, str) else json.dumps(value)


def common_attribute(runs: Sequence[Run], name: str) -> Any:
    """The value that all the runs have; None if they differ."""
    values = [run.attribute(name) for run in runs]
    return values[0] if values and all(value == values[0] for value in values) else None


def _attribute(name: str, runs_by_unit: Sequence[Sequence[Run]]) -> Variable | None:
    if all(run.attribute(name) is None for runs in runs_by_unit for run in runs):
        return None
    cells = [as_text(common_attribute(runs, name)) for runs in runs_by_unit]
    is_label = key_of(name) is not None and key_of(name) not in INDICES  # ses-01 is not ses-1
    return constants(np.array(cells, object) if is_label else typed(cells))


def _cells(events: Events, name: str) -> list[Any]:
    if name in _TIMING:
        return (events.onsets if name == "onset" else events.durations).tolist()
    if name not in events.table.names:
        return [None] * len(events)
    if events.holds_numbers(name):
        return [None if np.isnan(value) else value for value in events.numbers(name).tolist()]
    return events.texts(name)


def _event_column(name: str, runs: Sequence[RunContents]) -> Variable:
    values = typed([cell for run in runs for cell in _cells(run.events, name)])
    units = np.repeat(np.arange(len(runs)), [len(run.events) for run in runs])
    onsets = np.concatenate([run.events.onsets for run in runs])
    durations = np.concatenate([run.events.durations for run in runs])
    return Variable(VariableKind.EVENTS, values, units, np.arange(len(units)), onsets, durations)


def _run_variable(
    runs: Sequence[RunContents],
    labels: Sequence[str],
    usage: NameCheck,
    notes: list[str],
    name: str,
) -> Variable | None:
    def note_gaps(present: list[bool]) -> None:
        lacking = [label for label, has in zip(labels, present, strict=True) if not has]
        # fMRIPrep writes these columns only for the runs that need them.
        if lacking and not re.match("motion_outlier|non_steady|aroma_motion|cosine", name):
            notes.append(f"there is no variable {name!r} in {listed(lacking)}")

    in_events = [name in run.events.table.names or name in _TIMING for run in runs]
    if any(in_events):
        note_gaps(in_events)
        variable = _event_column(name, runs)
        for unit, run in enumerate(runs) if variable.holds_words else ():
            if run.run:
                what = f"in task {run.run.task}, the levels of {name}"
                usage.labels(what, variable.values[variable.units == unit], run.events.path)
        return variable
    edges = [run.clock.edges for run in runs]
    if name == INTERCEPT:
        return series([np.ones(run.clock.n_volumes) for run in runs], edges, is_nuisance=True)
    columns = [run.confounds.with_gaps(name) for run in runs]
    if any(column is not None for column in columns):
        note_gaps([column is not None for column in columns])
        by_run = [
            np.zeros(run.clock.n_volumes) if column is None else column
            for run, column in zip(runs, columns, strict=True)
        ]
        return series(by_run, edges, is_nuisance=True)
    return _attribute(name, [[run.run] if run.run else [] for run in runs])


def run_namespace(
    runs: Sequence[RunContents], labels: Sequence[str], usage: NameCheck, notes: list[str]
) -> Namespace:
    """The variables of the runs of one fit."""
    columns = [name for run in runs for name in (*run.events.table.names, *run.confounds.names)]
    visible = [name for name in columns if name and name.lower() not in _TIMING]
    hidden = [name for run in runs if run.run for name in run.run.attribute_names()]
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
    runs = list(dict.fromkeys(run for runs in runs_by_estimate for run in runs))
    columns = [name for run in runs for name in run.table_columns()]

    def in_one_level(contrast: str, rest: str) -> Variable | None:
        """The drafts' ``contrast.level``, and Split's ``contrast.entity[level]``."""
        split = re.fullmatch(r"(.+)\[(.+)\]", rest)
        for entity in [split[1]] if split else ["session", "run", "direction"]:
            factor = _attribute(entity, runs_by_estimate)
            if factor is None:
                continue
            marks = indicator(factor, factor.level_named(split[2] if split else rest)).values == 1
            if marks.any():
                return constants(indicator(names, contrast).values * marks)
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

    visible = [*contrasts, *columns]
    attributes = (name for run in runs for name in run.attribute_names())
    hidden = chain(["contrast"], group_columns or (), declared, attributes)
    return Namespace(load, visible, hidden, [], usage, notes)
