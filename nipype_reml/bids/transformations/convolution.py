"""The Convolve transformation, and ``Model.HRF``.

Both use the same HRF models as a fit without a Stats Model, evaluated at the times of the volumes.
"""

import re

import numpy as np

from nipype_reml.bids.transformations.compute import mean_imputed
from nipype_reml.bids.transformations.namespace import Namespace
from nipype_reml.bids.transformations.variables import (
    ABSENT,
    Variable,
    VariableKind,
    as_series,
    boxcars,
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
            raise InputError("the HRF model fir needs fir_delays, and cannot have derivatives")
        return Response.fir(fir_delays)
    if fir_delays:
        raise InputError(f"fir_delays apply only to the HRF model fir, not to {model}")
    # pybids gives the time derivative with the dispersion derivative, asked for or not.
    if (derivative or dispersion) and not re.search("derivative", model, re.I):
        model += " + derivative"
    if dispersion and not re.search("dispersion", model, re.I):
        model += " + dispersion"
    return Response.named(model)


def ready_for_design(namespace: Namespace, variable: Variable, name: str) -> Variable:
    """A variable as numeric events or a series. Missing values are reported in a note."""
    variable = variable.as_numbers(name)
    if variable.kind is VariableKind.SERIES:
        return mean_imputed(namespace, variable, name)
    is_events = variable.kind is VariableKind.EVENTS
    n_missing = int(np.count_nonzero(variable.missing))
    if n_missing:
        rows = counted(n_missing, "event" if is_events else "run")
        namespace.notes.append(f"{name} is n/a for {rows}, which its regressor leaves out")
    if is_events:
        return variable
    return as_series(variable, namespace.clocks)


def _regressors(namespace: Namespace, variable: Variable, unit: int, response: Response) -> Floats:
    """The variable's response in run number ``unit``, as volumes × the response's columns."""
    clock = namespace.clocks[unit]
    if variable.kind is VariableKind.EVENTS or response.is_convolution:
        return response.regressors(*boxcars(variable, unit), clock.times, clock.tr)
    if response.family != "fir" and variable.values.any():
        raise InputError(
            f"the HRF model {response.name} applies to events, and not to a time series"
        )
    heights = interval_means(variable, unit, clock.edges)
    return response.regressors(clock.times, 0 * heights, heights, clock.times, clock.tr)


def _record_events(
    namespace: Namespace, events: Variable, output: str, names: list[str], response: Response
) -> None:
    """Keep what the design's checks and the response curves need to know of convolved events."""
    columns = {name: namespace.find(name)[0] for name in names}
    namespace.convolved_events[names[0]] = events

    heights = np.nan_to_num(events.values)
    energies = response.typical_energies(events.durations, heights, namespace.clocks[0].tr)
    for name, energy in zip(names, energies[:, None], strict=True):
        namespace.event_energies[name] = columns[name], energy

    curves = []
    for unit, clock in enumerate(namespace.clocks):
        curve = response.curve(*boxcars(events, unit), clock.times, clock.tr)
        if curve:
            curves.append(curve)
    if curves:
        namespace.curves[output] = columns, mean_curve(curves)


def convolve(namespace: Namespace, name: str, output: str, response: Response) -> list[str]:
    """Make a variable for each column of the response, and return their names."""
    if not namespace.clocks:
        raise InputError("it can be applied only in a Run node, where variables have a time course")
    variable = namespace.get(name)
    if variable.is_convolved:
        namespace.notes.append(f"{name} is convolved twice")
    _, exists = namespace.find(name)
    variable = ready_for_design(namespace, variable, name)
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
        _record_events(namespace, variable, output, names, response)
    return names
