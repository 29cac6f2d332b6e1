"""Contrasts, in the forms that nilearn's users write them."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from nipype_reml.engine.arguments.weights import weights_of
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.fitted import Fit
from nipype_reml.engine.stats.run_means import MeanTest, RunContrast, mean_test
from nipype_reml.engine.threads import Workers, serial_blas
from nipype_reml.errors import InputError, about, counted, log
from nipype_reml.estimator.runs import FittedRun


def items_of(value: Any) -> list[Any]:
    """The items of a list, or of an array of names. Anything else is a single item.

    A list of plain numbers is a single item too, such as one contrast's weights.
    """
    if isinstance(value, list | tuple):
        is_numbers = all(isinstance(item, Real | np.bool_) for item in value)
        return [value] if is_numbers else list(value)
    is_array = getattr(value, "ndim", 0) == 1
    is_names = is_array and all(isinstance(item, str | os.PathLike) for item in value)
    return list(value) if is_names else [value]


def named_contrasts(contrasts: Any) -> dict[str, Any]:
    """A report's contrasts, by the name to show. Each row of a 2D array is a contrast."""
    if isinstance(contrasts, Mapping):
        return {str(name): definition for name, definition in contrasts.items()}
    is_matrix = isinstance(contrasts, np.ndarray) and contrasts.ndim > 1
    definitions = contrasts if is_matrix else items_of(contrasts)
    return {str(definition): definition for definition in definitions}


def _weights(definition: Any, fit: Fit) -> Floats:
    """A contrast as rows × design columns. Too few numeric weights are padded with zeros."""
    n_columns = fit.design.n_columns
    if isinstance(definition, list | tuple) and all(isinstance(w, Real) for w in definition):
        definition = np.array(definition)
    if isinstance(definition, np.ndarray) and definition.ndim and definition.shape[-1] < n_columns:
        log.warning(
            "the contrast has fewer weights than the %d columns of the design matrix, so the "
            "remaining columns get a weight of zero",
            n_columns,
        )
        definition = np.atleast_2d(definition)
        definition = np.pad(definition, [(0, 0), (0, n_columns - definition.shape[-1])])
    return weights_of(definition, fit.design.labels, n_columns)


def contrast_over_runs(
    runs: Sequence[FittedRun | None], contrast: Any, stat_type: str | None, jobs: int
) -> MeanTest:
    """Test a contrast's mean over the runs. ``contrast`` may be a list with one for each run."""
    if stat_type not in (None, "t", "F"):
        raise InputError(f"stat_type must be 't', 'F' or None, not {stat_type!r}")
    definitions = items_of(contrast)
    if len(definitions) not in (1, len(runs)):
        raise InputError(
            f"there are {counted(len(definitions), 'contrast')} for "
            f"{counted(len(runs), 'run')}. A list must have one contrast for each run. For an "
            "F test of several rows, give a 2D array, or join the expressions with ';'"
        )
    by_run = {}
    for number, run in enumerate(runs):
        if run is None:
            log.warning("run %d is left out of the contrast: it has no degrees of freedom", number)
            continue
        definition = definitions[0] if len(definitions) == 1 else definitions[number]
        with about(f"run {number}"):
            rows = _weights(definition, run.mapped.fit)
        by_run[number] = RunContrast(run.mapped.fit, rows, run.event_energies)
    if not by_run:
        raise InputError("nothing can be tested: no run has any degrees of freedom")
    has_several_rows = any(len(run.rows) > 1 for run in by_run.values())
    if has_several_rows and stat_type == "t":
        raise InputError(
            "a t test needs a single row of weights, but this contrast has several. Use "
            "stat_type='F'"
        )
    with serial_blas():
        return mean_test(by_run, has_several_rows or stat_type == "F", Workers(jobs))
