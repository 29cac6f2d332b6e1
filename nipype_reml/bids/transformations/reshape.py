"""The transformations that divide, select and recode. Their keywords are the model's parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from nipype_reml import limits
from nipype_reml.bids.transformations.expressions import rows_passing
from nipype_reml.bids.transformations.namespace import Namespace, indicator
from nipype_reml.bids.transformations.variables import (
    ABSENT,
    Values,
    Variable,
    VariableKind,
    common_rows,
    values_on,
)
from nipype_reml.design.inputs.cells import typed
from nipype_reml.engine.arrays import Bools
from nipype_reml.errors import InputError, counted
from nipype_reml.io.labels import in_order
from nipype_reml.io.text.cells import is_missing

# The outputs of Factor or Split, by what each adds to the input's name. None deletes that name.
Parts = dict[str, Variable | None]
_FIELDS = {"amplitude": "values", "value": "values", "onset": "onsets", "duration": "durations"}


def copy(namespace: Namespace, variable: Variable) -> Variable:
    return variable


def drop_na(namespace: Namespace, variable: Variable) -> Variable:
    if variable.kind is VariableKind.SERIES:
        return variable
    return variable.subset(~variable.missing)


def factor(
    namespace: Namespace,
    variable: Variable,
    *,
    constraint: str = "none",
    ref_level: str | float | None = None,
    sep: str = ".",
) -> Parts:
    """An indicator for each level. A constraint leaves out the reference level.

    That is the first level of the whole study, unless it is named.
    """
    if constraint not in ("none", "drop_one", "mean_zero"):
        raise InputError(f"Constraint must be none, drop_one or mean_zero, not {constraint!r}")
    present = set(variable.level_names()) - {None}
    if constraint == "none":
        levels = in_order(present)
    else:
        levels = in_order(namespace.usage.levels(namespace.place, present))
    n_volumes = sum(clock.n_volumes for clock in namespace.clocks)
    limits.require_few_conditions(len(present), len(present), n_volumes or limits.COLUMNS)
    reference = None
    if ref_level is not None:
        reference = variable.level_named(ref_level)
        fault = "no run has the RefLevel"
        namespace.usage.name(namespace.place, str(ref_level), reference in present, present, fault)
    elif constraint != "none" and len(levels) > 1:
        reference = levels[0]
    parts: Parts = {}
    for level in levels:
        marks = indicator(variable, level)
        if constraint == "mean_zero" and len(levels) > 1:
            is_reference = variable.level_names() == reference
            marks = marks.with_values(np.where(is_reference, -1 / (len(levels) - 1), marks.values))
        parts[sep + level] = None if level == reference else marks
    return parts


def _segmented_by(namespace: Namespace, variable: Variable, others: Sequence[Variable]) -> Variable:
    """Cut a series or a constant wherever one of ``others`` changes. Events are not cut."""
    if variable.kind is VariableKind.EVENTS or variable is ABSENT:
        return variable
    frame = common_rows([variable, *others], namespace.clocks, dense=False)
    if frame.kind is VariableKind.CONSTANT:
        return variable
    frame = dataclasses.replace(frame, is_nuisance=variable.is_nuisance)
    return frame.with_values(values_on(frame, variable, fill=0))


def cells_of(
    namespace: Namespace, variable: Variable, by: Sequence[str]
) -> tuple[Variable, dict[tuple[str, ...], Bools]]:
    """The variable, cut if need be, and its rows' mask for each combination of levels of ``by``."""
    factors = [namespace.get(name) for name in by]
    variable = _segmented_by(namespace, variable, factors)
    levels_by_factor = []
    for grouping in factors:
        at_rows = variable.with_values(values_on(variable, grouping))
        levels_by_factor.append(at_rows.level_names())
    cell_by_row = list(zip(*levels_by_factor, strict=True))
    complete = {cell for cell in cell_by_row if None not in cell}
    masks = {}
    for cell in sorted(complete):
        masks[cell] = np.array([row_cell == cell for row_cell in cell_by_row])
    return variable, masks


def split(namespace: Namespace, variable: Variable, *, by: list[str]) -> Parts:
    """A variable for each combination of levels, such as ``rt.trial_type[face]``."""
    names = namespace.expand(by)
    variable, cells = cells_of(namespace, variable, names)
    parts: Parts = {}
    for cell, rows in cells.items():
        ending = "".join(f".{name}[{level}]" for name, level in zip(names, cell, strict=True))
        parts[ending] = variable.keeping(rows)
    return parts


def filter_(
    namespace: Namespace, variable: Variable, *, query: str, by: list[str] | None = None
) -> Variable:
    """Keep the rows for which the query holds."""
    names = namespace.expand(by or [])
    others = [namespace.get(name) for name in names]
    for name in namespace.visible:
        if name in query:
            others.append(namespace.find(name)[0])
    variable = _segmented_by(namespace, variable, others)
    return variable.keeping(rows_passing(query, variable, namespace, names))


def _field(attribute: str, variable: Variable) -> str:
    """The field of `Variable` that holds what a model calls ``attribute``."""
    if attribute not in _FIELDS:
        raise InputError(f"the attribute must be amplitude, onset or duration, not {attribute!r}")
    field = _FIELDS[attribute]
    if field != "values" and variable.kind is not VariableKind.EVENTS and len(variable):
        raise InputError(f"only events have the attribute {attribute}")
    return field


def _with_field(namespace: Namespace, variable: Variable, field: str, values: Values) -> Variable:
    """Replace a variable's values, onsets or durations.

    As in an events file, an event with no onset is left out, and one with no duration is
    instantaneous.
    """
    if field == "values":
        return variable.with_values(values)
    times = variable.with_values(values).as_numbers(f"the new {field}").values
    gaps = np.isnan(times)
    is_modelled = variable.values != 0
    n_untimed = int(np.count_nonzero(gaps & is_modelled & ~variable.missing))
    if n_untimed:
        events = counted(n_untimed, "event")
        if field == "onsets":
            namespace.notes.append(f"left out {events} whose new onset is n/a")
        else:
            namespace.notes.append(f"used a duration of 0 for {events} whose new duration is n/a")
    if field == "onsets":
        return dataclasses.replace(variable, onsets=times).subset(~gaps)
    if (times < 0).any():
        raise InputError("it gives an event a negative duration")
    return dataclasses.replace(variable, durations=np.nan_to_num(times))


def assign(
    namespace: Namespace,
    variable: Variable,
    *,
    target: str,
    input_attr: str = "amplitude",
    target_attr: str = "amplitude",
) -> Variable:
    """The target, with an attribute of each event taken from the same event of the input.

    If the two have no event in common, and equally many in each run, they are paired in order.
    """
    destination = namespace.get(target)
    if VariableKind.SERIES in (variable.kind, destination.kind):
        raise InputError("it applies to events, and not to time series")
    source = variable.with_values(getattr(variable, _field(input_attr, variable)))
    are_disjoint = (
        source.kind is destination.kind and not np.isin(source.rows, destination.rows).any()
    )
    if are_disjoint and len(source) and len(destination):
        if not np.array_equal(source.units, destination.units):
            raise InputError(
                f"the events of the input and of {target!r} cannot be paired: they have none in "
                "common, and their numbers differ in some run"
            )
        values = source.values
    else:
        values = values_on(destination, source)
    return _with_field(namespace, destination, _field(target_attr, destination), values)


def replace(
    namespace: Namespace, variable: Variable, *, replace: dict[str, Any], attribute: str = "value"
) -> Variable:
    """Recode values, onsets or durations. The key ``n/a`` stands for those that are missing."""
    field = _field(attribute, variable)
    old = variable.with_values(getattr(variable, field))
    levels = old.level_names()
    replacements: dict[str | None, Any] = {}
    for key, value in replace.items():
        if isinstance(value, list | dict):
            raise InputError(f"{key!r} must be replaced by a number or a string, not by {value}")
        if isinstance(value, str) and is_missing(value, word=True):
            value = None
        level = None if is_missing(key, word=True) else old.level_named(key)
        replacements[level] = value
        if level is not None:
            namespace.usage.pattern(namespace.place, key, level in levels, set(levels) - {None})
    recoded = [replacements.get(level, level) for level in levels]
    return _with_field(namespace, variable, field, typed(recoded))
