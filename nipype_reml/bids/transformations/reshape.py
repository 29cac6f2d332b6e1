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

Parts = dict[str, Variable | None]  # by what each adds to the input's name; None is left out
_FIELDS = {"amplitude": "values", "value": "values", "onset": "onsets", "duration": "durations"}


def copy(namespace: Namespace, variable: Variable) -> Variable:
    return variable


def drop_na(namespace: Namespace, variable: Variable) -> Variable:
    return variable if variable.kind is VariableKind.SERIES else variable.subset(~variable.missing)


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
        raise InputError(f"Constraint is none, drop_one or mean_zero, not {constraint!r}")
    here = set(variable.level_names()) - {None}
    levels = in_order(
        here if constraint == "none" else namespace.usage.levels(namespace.place, here)
    )
    n_volumes = sum(clock.n_volumes for clock in namespace.clocks)
    limits.require_few_conditions(len(here), len(here), n_volumes or limits.COLUMNS)
    reference = None
    if ref_level is not None:
        reference = variable.level_named(ref_level)
        fault = "no run has the RefLevel"
        namespace.usage.name(namespace.place, str(ref_level), reference in here, here, fault)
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


def _cut_for(namespace: Namespace, variable: Variable, others: Sequence[Variable]) -> Variable:
    """Cut a series or a constant into pieces wherever one of ``others`` changes. Events stay."""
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
    variable = _cut_for(namespace, variable, factors)
    levels = [variable.with_values(values_on(variable, f)).level_names() for f in factors]
    combinations = list(zip(*levels, strict=True))
    complete = sorted({cell for cell in combinations if None not in cell})
    return variable, {cell: np.array([c == cell for c in combinations]) for cell in complete}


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
    others += [namespace.find(name)[0] for name in namespace.visible if name in query]
    variable = _cut_for(namespace, variable, others)
    return variable.keeping(rows_passing(query, variable, namespace, names))


def _field(attribute: str, variable: Variable) -> str:
    if attribute not in _FIELDS:
        raise InputError(f"an attribute is amplitude, onset or duration, not {attribute!r}")
    if (
        _FIELDS[attribute] != "values"
        and variable.kind is not VariableKind.EVENTS
        and len(variable)
    ):
        raise InputError(f"only events have the attribute {attribute}")
    return _FIELDS[attribute]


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
    if count := int(np.count_nonzero(gaps & is_modelled & ~variable.missing)):
        outcome = "left out" if field == "onsets" else "taken as instantaneous"
        namespace.notes.append(f"{counted(count, 'event')} get n/a {field}, and are {outcome}")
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
    receiver = namespace.get(target)
    if VariableKind.SERIES in (variable.kind, receiver.kind):
        raise InputError("it applies to events, and not to time series")
    giver = variable.with_values(getattr(variable, _field(input_attr, variable)))
    are_apart = giver.kind is receiver.kind and not np.isin(giver.rows, receiver.rows).any()
    if are_apart and len(giver) and len(receiver):
        if not np.array_equal(giver.units, receiver.units):
            raise InputError(
                f"the input and {target!r} have different events, and not equally many"
            )
        values = giver.values
    else:
        values = values_on(receiver, giver)
    return _with_field(namespace, receiver, _field(target_attr, receiver), values)


def replace(
    namespace: Namespace, variable: Variable, *, replace: dict[str, Any], attribute: str = "value"
) -> Variable:
    """Recode values, onsets or durations. The key ``n/a`` stands for those that are missing."""
    field = _field(attribute, variable)
    old = variable.with_values(getattr(variable, field))
    levels = old.level_names()
    new_of: dict[str | None, Any] = {}
    for key, value in replace.items():
        if isinstance(value, list | dict):
            raise InputError(f"{key!r} must be replaced by a number or a word, not by {value}")
        level = None if is_missing(key, word=True) else old.level_named(key)
        is_gap = value is None or (isinstance(value, str) and is_missing(value, word=True))
        new_of[level] = None if is_gap else value
        if level is not None:
            namespace.usage.pattern(namespace.place, key, level in levels, set(levels) - {None})
    return _with_field(namespace, variable, field, typed([new_of.get(v, v) for v in levels]))
