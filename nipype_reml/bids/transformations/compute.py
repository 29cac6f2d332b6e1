"""The transformations that compute with values. Their keywords are the model's parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nipype_reml.bids.transformations.namespace import Namespace
from nipype_reml.bids.transformations.variables import (
    Variable,
    VariableKind,
    as_series,
    common_rows,
    covers,
    interval_means,
    series,
    values_on,
)
from nipype_reml.design.inputs.confounds import filled_with_mean
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError


def _as_flags(variable: Variable, values: Floats) -> Variable:
    """Give the variable these values. In a series n/a becomes 0, and not later the mean."""
    return variable.with_values(
        np.nan_to_num(values) if variable.kind is VariableKind.SERIES else values
    )


def _mean(values: Floats, weights: Floats) -> float:
    return float(np.average(values, weights=weights)) if weights.sum() else 0.0


def demean(namespace: Namespace, variable: Variable) -> Variable:
    return scale(namespace, variable, rescale=False)


def scale(
    namespace: Namespace,
    variable: Variable,
    *,
    demean: bool = True,
    rescale: bool = True,
    replace_na: str | None = None,
) -> Variable:
    """Subtract the mean, and divide by the sample standard deviation, of the rows with a value."""
    when = str(replace_na).lower()
    if when not in ("none", "off", "before", "after"):
        raise InputError(f"ReplaceNa is 'before', 'after' or null, not {replace_na!r}")
    values = np.nan_to_num(variable.values) if when == "before" else variable.values
    known = ~np.isnan(values)
    weights = variable.weights[known]
    is_constant = len(np.unique(values[known])) < 2
    mean = values[known][0] if is_constant and known.any() else _mean(values[known], weights)
    deviations = values - mean
    if demean:
        values = deviations
    if rescale and is_constant and np.nan_to_num(values).any():
        raise InputError("a variable is constant, so it has no standard deviation to divide by")
    if rescale and not is_constant:
        count = len(weights)
        if variable.kind is VariableKind.SERIES:
            count = max(round(weights.sum() * (variable.rate or 1 / namespace.clocks[0].tr)), 2)
        values = values / np.sqrt(_mean(deviations[known] ** 2, weights) * count / (count - 1))
    return variable.with_values(np.nan_to_num(values) if when == "after" else values)


def threshold(
    namespace: Namespace,
    variable: Variable,
    *,
    threshold: float = 0.0,
    binarize: bool = False,
    above: bool = True,
    signed: bool = True,
) -> Variable:
    """Zero the values below the threshold, or above it if not ``above``. Equal ones are kept."""
    values = variable.values if signed else np.abs(variable.values)
    limit = threshold if signed else abs(threshold)
    kept = values >= limit if above else values <= limit
    result = np.where(kept, 1.0 if binarize else values, 0.0)
    return _as_flags(variable, np.where(variable.missing, np.nan, result))


def not_(namespace: Namespace, variable: Variable) -> Variable:
    return _as_flags(variable, np.where(variable.missing, np.nan, variable.values == 0))


def _lined_up(
    namespace: Namespace, variables: Sequence[Variable], dense: bool = False
) -> tuple[Variable, Floats]:
    """The variables' common rows, and their values as variables × rows. An absent event is 0."""
    frame = common_rows(variables, namespace.clocks, dense)
    return frame, np.array([values_on(frame, variable, fill=0) for variable in variables])


def and_(namespace: Namespace, variables: Sequence[Variable]) -> Variable:
    """Logical and: false if any variable is false, and otherwise n/a if any is n/a."""
    frame, values = _lined_up(namespace, variables)
    unless_false = np.where(np.isnan(values).any(axis=0), np.nan, 1.0)
    return _as_flags(frame, np.where((values == 0).any(axis=0), 0.0, unless_false))


def or_(namespace: Namespace, variables: Sequence[Variable]) -> Variable:
    """Logical or: true if any variable is true, and otherwise n/a if any is n/a."""
    frame, values = _lined_up(namespace, variables)
    unless_true = np.where(np.isnan(values).any(axis=0), np.nan, 0.0)
    return _as_flags(frame, np.where((np.nan_to_num(values) != 0).any(axis=0), 1.0, unless_true))


def product(namespace: Namespace, variables: Sequence[Variable]) -> Variable:
    """The product, at the events that all the variables have. It is n/a where any of them is."""
    frame, values = _lined_up(namespace, variables)
    is_in_all = np.ones(len(frame), bool)
    for variable in variables:
        is_in_all &= covers(variable, frame)
    return frame.with_values(values.prod(axis=0)).keeping(is_in_all)


def sum_(
    namespace: Namespace, variables: Sequence[Variable], *, weights: list[float] | None = None
) -> Variable:
    """The weighted sum. An event that is n/a in some variables gets the sum of the others."""
    if weights is not None and len(weights) != len(variables):
        raise InputError(f"it has {len(weights)} Weights for {len(variables)} variables")
    frame, values = _lined_up(namespace, variables)
    total = np.asarray(weights or np.ones(len(variables)), float) @ np.nan_to_num(values)
    gaps = np.isnan(values)
    is_missing = gaps.all(axis=0) if frame.kind is VariableKind.EVENTS else gaps.any(axis=0)
    return frame.with_values(np.where(is_missing, np.nan, total))


def orthogonalize(namespace: Namespace, variable: Variable, *, other: list[str]) -> Variable:
    """Regress the variable on the others and a constant, and subtract the others' part."""
    others = [namespace.get(name).as_numbers(name) for name in namespace.expand(other)]
    frame, values = _lined_up(namespace, [variable, *others])
    if frame.kind is variable.kind:
        has_row = covers(variable, frame)
        frame, values = frame.subset(has_row), values[:, has_row]
    target, regressors = values[0], values[1:].T
    known = ~np.isnan(values).any(axis=0)
    root_weights = np.sqrt(frame.weights[known])
    design = np.column_stack([np.ones(len(target)), regressors])[known] * root_weights[:, None]
    slopes = np.linalg.lstsq(design, target[known] * root_weights)[0][1:]
    result = frame.with_values(target - regressors @ slopes)
    return replace(result, is_nuisance=variable.is_nuisance)


def _each_run(variable: Variable, change: Callable[[Floats], Floats]) -> Variable:
    values = variable.values.copy()
    for unit in np.unique(variable.units):
        values[variable.units == unit] = change(values[variable.units == unit])
    return variable.with_values(values)


def without_gaps(namespace: Namespace, variable: Variable, name: str) -> Variable:
    """A series in which each missing value is the mean of its run."""
    return _each_run(variable, lambda values: filled_with_mean(values, name, namespace.notes))


def _sampled(namespace: Namespace, variable: Variable, rate: float | None) -> Variable:
    """The variable's mean in equal steps of time: the volumes, or ``rate`` steps a second."""
    edges = []
    for clock in namespace.clocks:
        first, last = clock.edges[[0, -1]]
        count = int(np.ceil((last - first) * rate - 1e-6)) if rate else 0
        edges.append(first + np.arange(count + 1) / rate if rate else clock.edges)
    whole = without_gaps(namespace, as_series(variable, namespace.clocks), "a time series")
    means = [interval_means(whole, unit, times) for unit, times in enumerate(edges)]
    flags = {"is_nuisance": variable.is_nuisance, "is_convolved": variable.is_convolved}
    return series(means, edges, rate=rate, **flags)


def lag(
    namespace: Namespace,
    variable: Variable,
    *,
    shift: float = 1,
    order: int = 3,
    mode: str = "nearest",
    constant: float = 0.0,
    difference: bool = False,
) -> Variable:
    """Shift the values by some events, samples or estimates. Nothing moves from run to run."""
    from scipy import ndimage

    if mode not in ("nearest", "reflect", "constant", "mirror", "wrap") or order not in range(6):
        raise InputError("Mode is nearest, reflect or constant, and Order is from 0 to 5")
    if variable.kind is VariableKind.SERIES:
        variable = _sampled(namespace, variable, variable.rate)
    is_whole = shift % 1 == 0
    if not is_whole and variable.missing.any():
        raise InputError("it cannot interpolate through n/a. Apply DropNA first")

    def lagged(values: Floats) -> Floats:
        shifted = ndimage.shift(
            values, shift, order=0 if is_whole else order, mode=mode, cval=constant
        )
        if not difference:
            return shifted
        return values - shifted if shift >= 0 else shifted - values

    if variable.kind is VariableKind.CONSTANT:
        return variable.with_values(lagged(variable.values)) if len(variable) else variable
    return _each_run(variable, lagged)


def _rate(namespace: Namespace, sampling_rate: float | str) -> float | None:
    if not namespace.clocks:
        raise InputError("above the Run level, variables have no time")
    if sampling_rate == "TR":
        return None
    if isinstance(sampling_rate, str) or not 0 < sampling_rate <= 1000:
        raise InputError(f"SamplingRate is 'TR' or at most 1000 Hz, not {sampling_rate!r}")
    return sampling_rate


def to_dense(
    namespace: Namespace, variable: Variable, *, sampling_rate: float | str = 10
) -> Variable:
    """Turn events into a series that is zero between them. They keep their exact timing."""
    rate = _rate(namespace, sampling_rate)
    if variable.kind is VariableKind.SERIES:
        return variable
    return replace(as_series(variable, namespace.clocks), rate=rate)


def resample(
    namespace: Namespace, variable: Variable, *, sampling_rate: float | str = 10
) -> Variable:
    """Change the sampling rate. A lower one averages each interval. A higher one loses nothing."""
    rate = _rate(namespace, sampling_rate)
    volume_rate = 1 / namespace.clocks[0].tr
    if variable.kind is VariableKind.SERIES and (rate or volume_rate) >= (
        variable.rate or volume_rate
    ):
        return replace(variable, rate=rate)
    return _sampled(namespace, variable, rate)


def by_group(
    variable: Variable, groups: Sequence[Bools], change: Callable[[Variable], Variable]
) -> Variable:
    """Apply ``change`` to each group of rows. A row that is in none becomes n/a."""
    values = np.full(len(variable), np.nan)
    for rows in groups:
        group = variable.subset(rows)
        changed = change(group)
        if np.count_nonzero(covers(group, changed)) > len(group):
            raise InputError("with Groupby, the variables must all be events, or all time series")
        values[rows] = values_on(group, changed)
    return variable.with_values(values)
