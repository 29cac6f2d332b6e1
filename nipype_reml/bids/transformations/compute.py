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
    has_row_at,
    interval_means,
    series,
    values_on,
)
from nipype_reml.design.inputs.confounds import filled_with_mean
from nipype_reml.design.inputs.runs import Clock
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, counted


def _with_logical_values(variable: Variable, values: Floats) -> Variable:
    """The result of a logical test. In a series n/a becomes 0, or the mean would be imputed."""
    if variable.kind is VariableKind.SERIES:
        values = np.nan_to_num(values)
    return variable.with_values(values)


def _mean(values: Floats, weights: Floats) -> float:
    if not weights.sum():
        return 0.0
    return float(np.average(values, weights=weights))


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
        raise InputError(f"ReplaceNa must be 'before', 'after' or null, not {replace_na!r}")
    values = variable.values
    if when == "before":
        values = np.nan_to_num(values)

    known = ~np.isnan(values)
    weights = variable.weights[known]
    is_constant = len(np.unique(values[known])) < 2
    mean = _mean(values[known], weights)
    if is_constant and known.any():
        mean = values[known][0]  # the average could be off by rounding
    deviations = values - mean
    if demean:
        values = deviations

    if rescale and is_constant and np.nan_to_num(values).any():
        raise InputError("a variable is constant, so it has no standard deviation to divide by")
    if rescale and not is_constant:
        n_samples = len(weights)
        if variable.kind is VariableKind.SERIES:
            rate = variable.rate or 1 / namespace.clocks[0].tr
            n_samples = max(round(weights.sum() * rate), 2)
        variance = _mean(deviations[known] ** 2, weights) * n_samples / (n_samples - 1)
        values = values / np.sqrt(variance)
    if when == "after":
        values = np.nan_to_num(values)
    return variable.with_values(values)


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
    values = variable.values
    if not signed:
        values = np.abs(values)
        threshold = abs(threshold)
    kept = values >= threshold if above else values <= threshold
    result = np.where(kept, 1.0 if binarize else values, 0.0)
    return _with_logical_values(variable, np.where(variable.missing, np.nan, result))


def not_(namespace: Namespace, variable: Variable) -> Variable:
    return _with_logical_values(variable, np.where(variable.missing, np.nan, variable.values == 0))


def _aligned(
    namespace: Namespace, variables: Sequence[Variable], dense: bool = False
) -> tuple[Variable, Floats]:
    """The variables' common rows, and their values as variables × rows. An absent event is 0."""
    frame = common_rows(variables, namespace.clocks, dense)
    return frame, np.array([values_on(frame, variable, fill=0) for variable in variables])


def and_(namespace: Namespace, variables: Sequence[Variable]) -> Variable:
    """Logical and: false if any variable is false, and otherwise n/a if any is n/a."""
    frame, values = _aligned(namespace, variables)
    result = np.ones(len(frame))
    result[np.isnan(values).any(axis=0)] = np.nan
    result[(values == 0).any(axis=0)] = 0
    return _with_logical_values(frame, result)


def or_(namespace: Namespace, variables: Sequence[Variable]) -> Variable:
    """Logical or: true if any variable is true, and otherwise n/a if any is n/a."""
    frame, values = _aligned(namespace, variables)
    result = np.zeros(len(frame))
    result[np.isnan(values).any(axis=0)] = np.nan
    result[(np.nan_to_num(values) != 0).any(axis=0)] = 1
    return _with_logical_values(frame, result)


def product(namespace: Namespace, variables: Sequence[Variable]) -> Variable:
    """The product, at the events that all the variables have. It is n/a where any of them is."""
    frame, values = _aligned(namespace, variables)
    is_in_all = np.ones(len(frame), bool)
    for variable in variables:
        is_in_all &= has_row_at(variable, frame)
    return frame.with_values(values.prod(axis=0)).keeping(is_in_all)


def sum_(
    namespace: Namespace, variables: Sequence[Variable], *, weights: list[float] | None = None
) -> Variable:
    """The weighted sum. An event that is n/a in some variables gets the sum of the others."""
    if weights is not None and len(weights) != len(variables):
        raise InputError(
            f"Weights must have one number for each input, but it has {len(weights)} for "
            f"{counted(len(variables), 'input')}"
        )
    frame, values = _aligned(namespace, variables)
    total = np.asarray(weights or np.ones(len(variables)), float) @ np.nan_to_num(values)
    gaps = np.isnan(values)
    is_missing = gaps.all(axis=0) if frame.kind is VariableKind.EVENTS else gaps.any(axis=0)
    return frame.with_values(np.where(is_missing, np.nan, total))


def orthogonalize(namespace: Namespace, variable: Variable, *, other: list[str]) -> Variable:
    """Regress the variable on the others and a constant, and subtract the others' part."""
    others = [namespace.get(name).as_numbers(name) for name in namespace.expand(other)]
    frame, values = _aligned(namespace, [variable, *others])
    if frame.kind is variable.kind:
        has_row = has_row_at(variable, frame)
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


def mean_imputed(namespace: Namespace, variable: Variable, name: str) -> Variable:
    """A series in which each missing value is the mean of its run."""
    return _each_run(variable, lambda values: filled_with_mean(values, name, namespace.notes))


def _sampling_edges(clock: Clock, rate: float | None) -> Floats:
    """The times that divide a run into samples at this ``rate``, or else into its volumes."""
    if not rate:
        return clock.edges
    start, end = clock.edges[[0, -1]]
    n_samples = int(np.ceil((end - start) * rate - 1e-6))
    return start + np.arange(n_samples + 1) / rate


def _resampled(namespace: Namespace, variable: Variable, rate: float | None) -> Variable:
    """The variable's mean in equal steps of time: the volumes, or ``rate`` steps a second."""
    edges = [_sampling_edges(clock, rate) for clock in namespace.clocks]
    complete = mean_imputed(namespace, as_series(variable, namespace.clocks), "a time series")
    means = [interval_means(complete, unit, times) for unit, times in enumerate(edges)]
    return series(
        means,
        edges,
        rate=rate,
        is_nuisance=variable.is_nuisance,
        is_convolved=variable.is_convolved,
    )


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
        raise InputError("Mode must be nearest, reflect or constant, and Order must be from 0 to 5")
    if variable.kind is VariableKind.SERIES:
        variable = _resampled(namespace, variable, variable.rate)
    if shift % 1 == 0:
        order = 0  # nothing needs to be interpolated
    elif variable.missing.any():
        raise InputError(
            "a fractional Shift cannot interpolate across n/a values. Apply DropNA first"
        )

    def lagged(values: Floats) -> Floats:
        shifted = ndimage.shift(values, shift, order=order, mode=mode, cval=constant)
        if not difference:
            return shifted
        if shift >= 0:
            return values - shifted
        return shifted - values

    if variable.kind is not VariableKind.CONSTANT:
        return _each_run(variable, lagged)
    if not len(variable):
        return variable
    return variable.with_values(lagged(variable.values))


def _rate(namespace: Namespace, sampling_rate: float | str) -> float | None:
    if not namespace.clocks:
        raise InputError("it can be applied only in a Run node, where variables have a time course")
    if sampling_rate == "TR":
        return None
    if isinstance(sampling_rate, str) or not 0 < sampling_rate <= 1000:
        raise InputError(
            f"SamplingRate must be 'TR', or above 0 and at most 1000 Hz, not {sampling_rate!r}"
        )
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
    old_rate = variable.rate or volume_rate
    new_rate = rate or volume_rate
    if variable.kind is VariableKind.SERIES and new_rate >= old_rate:
        return replace(variable, rate=rate)
    return _resampled(namespace, variable, rate)


def by_group(
    variable: Variable, groups: Sequence[Bools], change: Callable[[Variable], Variable]
) -> Variable:
    """Apply ``change`` to each group of rows. A row that is in none becomes n/a."""
    values = np.full(len(variable), np.nan)
    for rows in groups:
        group = variable.subset(rows)
        changed = change(group)
        if np.count_nonzero(has_row_at(group, changed)) > len(group):
            raise InputError("with Groupby, the variables must all be events, or all time series")
        values[rows] = values_on(group, changed)
    return variable.with_values(values)
