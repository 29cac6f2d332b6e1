"""Convolve, and ``Model.HRF``: the same responses as without a model, at the volumes' own times."""

import re

import numpy as np

from nipype_reml.bids.transformations.compute import without_gaps
from nipype_reml.bids.transformations.namespace import Namespace
from nipype_reml.bids.transformations.variables import (
    ABSENT,
    Variable,
    VariableKind,
    as_series,
    boxes,
    interval_means,
    series,
)
from nipype_reml.design.responses import Response, mean_curve
from nipype_reml.engine.arrays import Floats
from nipype_reml.errors import InputError, counted


def response_for(
    *,
    model: str = "spm",
    derivative: bool = False,
    dispersion: bool = False,
    fir_delays: list[float] | None = None,
) -> Response:
    """The response model that Convolve's parameters describe."""
    if model.strip().lower() == "fir":
        if derivative or dispersion or not fir_delays:
            raise InputError("the model fir needs fir_delays, and has no derivatives")
        return Response.fir(fir_delays)
    if fir_delays:
        raise InputError(f"fir_delays apply to the model fir, not to {model}")
    # pybids gives the time derivative with the dispersion derivative, asked for or not.
    if (derivative or dispersion) and not re.search("derivative", model, re.I):
        model += " + derivative"
    if dispersion and not re.search("dispersion", model, re.I):
        model += " + dispersion"
    return Response.named(model)


def prepared(namespace: Namespace, variable: Variable, name: str) -> Variable:
    """A variable as numeric events or a series, ready for the design. Gaps draw a note."""
    variable = variable.as_numbers(name)
    if variable.kind is VariableKind.SERIES:
        return without_gaps(namespace, variable, name)
    if count := int(np.count_nonzero(variable.missing)):
        rows = counted(count, "event" if variable.kind is VariableKind.EVENTS else "run")
        namespace.notes.append(f"{name} is n/a for {rows}, which it leaves out")
    return (
        variable if variable.kind is VariableKind.EVENTS else as_series(variable, namespace.clocks)
    )


def _regressors(namespace: Namespace, variable: Variable, unit: int, response: Response) -> Floats:
    """The variable's response in run number ``unit``, as volumes × the response's columns."""
    clock = namespace.clocks[unit]
    if variable.kind is VariableKind.EVENTS or response.is_convolution:
        return response.regressors(*boxes(variable, unit), clock.times, clock.tr)
    if response.family != "fir" and variable.values.any():
        raise InputError(f"{response.name} is a response to events, and cannot take a time series")
    heights = interval_means(variable, unit, clock.edges)
    return response.regressors(clock.times, 0 * heights, heights, clock.times, clock.tr)


def convolve(namespace: Namespace, name: str, output: str, response: Response) -> list[str]:
    """Make a variable for each column of the response, and return their names."""
    if not namespace.clocks:
        raise InputError("above the Run level, variables have no time")
    variable = namespace.get(name)
    if variable.is_convolved:
        namespace.notes.append(f"{name} is convolved twice")
    exists = namespace.find(name)[1]
    variable = prepared(namespace, variable, name)
    by_run = [
        _regressors(namespace, variable, unit, response) for unit in range(len(namespace.clocks))
    ]
    edges = [clock.edges for clock in namespace.clocks]
    names = [output + ending for ending in response.endings]
    if response.is_binned:
        del namespace[output]
        namespace.bins[output] = names
    for index, column_name in enumerate(names):
        columns = [regressors[:, index] for regressors in by_run]
        namespace[column_name] = series(columns, edges, is_convolved=True) if exists else ABSENT
    if response.family == "fir":
        namespace.fir_columns.update(names)
    if exists and variable.kind is VariableKind.EVENTS:
        namespace.convolved_events[names[0]] = variable
        heights = np.nan_to_num(variable.values)
        energies = response.typical_energies(variable.durations, heights, namespace.clocks[0].tr)
        for column_name, energy in zip(names, energies[:, None], strict=True):
            namespace.event_energies[column_name] = namespace.find(column_name)[0], energy
        curves = [
            response.curve(*boxes(variable, unit), clock.times, clock.tr)
            for unit, clock in enumerate(namespace.clocks)
        ]
        if any(curves):
            made = {column: namespace.find(column)[0] for column in names}
            namespace.curves[output] = made, mean_curve(list(filter(None, curves)))
    return names
