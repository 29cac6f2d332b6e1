"""A run's design. nilearn builds its columns, and they are checked here."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix
from nilearn.glm.first_level.experimental_paradigm import check_events

from nipype_reml import limits
from nipype_reml.design.inputs.runs import Clock, note_event_times
from nipype_reml.engine.arguments.first_level import kept_volumes
from nipype_reml.engine.arguments.numbers import real_number
from nipype_reml.engine.arguments.tables import labelled, require_finite
from nipype_reml.engine.arrays import Floats, Ints
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.stats.information import LONGEST_EVENT, typical_square
from nipype_reml.errors import InputError, about, counted, listed, log, refusals_as_input_errors
from nipype_reml.io.labels import lookalike_notes
from nipype_reml.io.text.cells import is_missing
from nipype_reml.io.text.tables import read_table

_LONGEST_RESPONSE = 64  # seconds, after the event and the FIR's delay
_ROUNDING = 1e-14  # relative to a design's norm; nilearn adds a tenth of it to a singular design
_TINIEST_CONFOUND = 1e-11  # even squared rotations, in radians, are larger


class RunDesign(NamedTuple):
    """One run's design. ``table`` is a DataFrame of the ``kept`` volumes × columns.

    ``event_energies`` has, for each column, the sum of squares that one typical event gives, or 0.
    `is_barely_recorded` uses it to find contrasts of which the run holds too little.
    """

    table: Any
    n_volumes: int
    kept: Ints
    event_energies: Floats

    @property
    def has_dof(self) -> bool:
        """Whether any degrees of freedom are left for the residuals."""
        norms = np.linalg.norm(self.table, axis=0)
        unit_columns = self.table / np.where(norms, norms, 1)
        return np.linalg.matrix_rank(unit_columns) < len(self.kept)


def _table(value: Any) -> Any:
    """Read a file as a DataFrame; return anything else as it is.

    As in pandas, a trial_type of whole numbers becomes integers.
    """
    if not isinstance(value, str | os.PathLike):
        return value
    table = read_table(Path(value).expanduser(), has_header=True)
    columns: dict[str, Any] = {}
    for index, name in enumerate(table.names):
        texts = [None if is_missing(cell, word=True) else cell for cell in table.texts(index)]
        if name == "trial_type":
            numbers = pandas.to_numeric(pandas.Series(texts, dtype=object), errors="coerce")
            is_numeric = numbers.isna().sum() == texts.count(None)
            columns[name] = numbers if is_numeric else texts
        else:
            with about(value):
                is_numeric = table.holds_numbers(index)
                columns[name] = table.numbers_with_gaps(index, name) if is_numeric else texts
    return pandas.DataFrame(columns)


def _checked_events(events: Any, clock: Clock) -> pandas.DataFrame:
    """The events after nilearn's checks, with warnings of missing values and suspect times."""
    with warnings.catch_warnings(action="ignore"):  # nilearn warns again as it builds the design
        table = check_events(events).astype({"modulation": float})
    if np.isinf(table[["onset", "duration", "modulation"]].to_numpy(float)).any():
        raise InputError("an onset, duration or modulation is infinite")
    if (table.duration < 0).any():
        raise InputError("a duration is negative")
    n_conditions = table.trial_type.nunique()
    limits.require_few_conditions(n_conditions, n_conditions, clock.n_volumes)
    conditions = dict.fromkeys(map(str, table.trial_type), "")
    notes = list(lookalike_notes(conditions, "the conditions"))
    note_event_times("the events", table.onset.values, table.duration.values, clock, notes)
    for name in ("trial_type", "modulation"):
        n_missing = int(table[name].isna().sum())
        if n_missing:
            notes.append(f"the events: {counted(n_missing, 'row')} without {name} will be left out")
    for note in notes:
        log.warning("%s", note)
    return table.fillna({"modulation": 0})


def _numbered_copy(function: Callable[..., Any], number: int) -> Callable[..., Any]:
    def copy(*arguments: Any) -> Any:
        return function(*arguments)

    copy.__name__ = str(number)
    return copy


def _response_model(model: Any, delays: Any) -> dict[str, Any]:
    """The keywords ``hrf_model`` and ``fir_delays``, in the form that nilearn accepts."""
    if isinstance(model, str):
        model = " + ".join(term.strip() for term in model.lower().split("+"))
    elif model is not None:
        functions = list(model) if isinstance(model, list | tuple) else [model]
        names = [getattr(function, "__name__", "") for function in functions]
        # nilearn names each regressor after its function, so the names must exist and differ.
        has_distinct_names = len(set(names)) == len(names) and "" not in names
        if all(map(callable, functions)) and not has_distinct_names:
            model = [_numbered_copy(function, number) for number, function in enumerate(functions)]
    delays = [0] if delays is None else np.atleast_1d(delays).tolist()
    if model != "fir" and delays != [0]:
        log.warning("fir_delays has no effect without hrf_model='fir'")
    return {"hrf_model": model, "fir_delays": delays}


def _event_energies(events: pandas.DataFrame, tr: float, model: dict[str, Any]) -> dict[Any, float]:
    """For each condition's first column, the sum of squares that one typical event gives."""
    times = tr * np.arange(_LONGEST_RESPONSE // tr + max(model["fir_delays"]) + 2)
    energies = {}
    for condition, trials in events.groupby("trial_type", observed=True):
        duration = min(trials.duration.median(), LONGEST_EVENT)
        event = [0], [duration], [1]  # onset, duration and amplitude
        columns, names = compute_regressor(event, frame_times=times, con_id=condition, **model)
        energies[names[0]] = typical_square(trials.modulation.values) * np.sum(columns[:, 0] ** 2)
    return energies


def _with_exact_zeros(design: pandas.DataFrame) -> pandas.DataFrame:
    """Zero the empty columns that nilearn filled with rounding error, so that none is fitted."""
    norms = np.linalg.norm(np.nan_to_num(design.values), axis=0)
    is_relatively_tiny = norms < _ROUNDING * np.linalg.norm(norms)
    is_zero = is_relatively_tiny & (design.abs().max() < _TINIEST_CONFOUND)
    return design * ~is_zero.values


def _numeric_table(
    value: Any, what: str, n_volumes: int, rows: Any, stem: str = ""
) -> pandas.DataFrame:
    """Read and check a table with a row for each volume. The given ``rows`` must be finite.

    Columns without names are numbered, with ``stem`` before each number.
    """
    table = labelled(_table(value), what)
    if len(table.values) != n_volumes:
        raise InputError(
            f"{what}: there are {len(table.values)} rows, but the run has {n_volumes} volumes"
        )
    require_finite(table, what, rows)
    frame = pandas.DataFrame(table.values, table.rows, table.columns, float)
    return frame.add_prefix(stem) if stem and table.columns is None else frame


def _from_events(
    events: Any, confounds: Any, n_volumes: int, parameters: Mapping[str, Any]
) -> tuple[pandas.DataFrame, dict[Any, float]]:
    """Build a design from events. Returns it, and its `_event_energies`.

    The columns are the conditions, the confounds, the drift terms and a constant.
    """
    tr = parameters["t_r"]
    if tr is None:
        raise InputError("t_r is needed to build a design matrix from events")
    reference = real_number(parameters["slice_time_ref"], "slice_time_ref")
    if not 0 <= reference <= 1:
        raise InputError(
            f"slice_time_ref must be a fraction of the TR, from 0 to 1, not {reference}"
        )
    times = np.linspace(reference * tr, (n_volumes - 1 + reference) * tr, n_volumes)
    source = events if isinstance(events, str | os.PathLike) else "the events"
    events = _table(events)
    model = _response_model(parameters["hrf_model"], parameters["fir_delays"])
    drift = {name: parameters[name] for name in ("drift_model", "high_pass", "drift_order")}
    with refusals_as_input_errors():
        if str(drift["drift_model"]).lower() == "cosine" and 2 * drift["high_pass"] * tr >= 1:
            raise InputError(
                "high_pass would remove every frequency, because it is at or above the Nyquist "
                "frequency. Give the cutoff in Hz, such as 0.01"
            )
        with about(source), refusals_as_input_errors():
            table = _checked_events(events, Clock(tr, times[0], n_volumes))
        # Built in parts, because nilearn perturbs a design whose columns differ widely in size.
        responses = make_first_level_design_matrix(
            times, events, drift_model=None, min_onset=parameters["min_onset"], **model
        )
        parts = [_with_exact_zeros(responses).iloc[:, :-1]]  # the drift brings its own constant
        parts.append(make_first_level_design_matrix(times, **drift))
        energies = _event_energies(table, tr, model)
    if confounds is not None and np.shape(confounds)[1:] != (0,):
        nuisance = _numeric_table(confounds, "the confounds", n_volumes, slice(None), "confound_")
        parts.insert(1, nuisance.set_axis(times))
    design = pandas.concat(parts, axis=1)
    names = design.columns.map(str)
    repeated = names[names.duplicated()].unique().tolist()
    if repeated:
        raise InputError(
            f"the design matrix would have more than one column named {listed(repeated)}. "
            "Rename the condition or the confound"
        )
    return design, energies


def run_design(
    n_volumes: int,
    parameters: Mapping[str, Any],
    events: Any,
    confounds: Any,
    matrix: Any,
    sample_mask: Any,
) -> RunDesign:
    """One run's design: the user's ``matrix`` if there is one, or else built from the events."""
    if n_volumes < 2:
        raise InputError(
            "it has only one volume. If a run consists of 3D images, give them as a list "
            "within the list of runs"
        )
    kept = kept_volumes(sample_mask, n_volumes, "sample_masks")
    Timeline(n_volumes, kept, np.zeros(1, int))  # refuses an invalid choice of volumes
    if matrix is None:
        design, energies = _from_events(events, confounds, n_volumes, parameters)
    else:
        design = _with_exact_zeros(_numeric_table(matrix, "the design", n_volumes, kept))
        energies = {}
    by_column = np.array([energies.get(name, 0.0) for name in design])
    return RunDesign(design.iloc[kept], n_volumes, kept, by_column)
