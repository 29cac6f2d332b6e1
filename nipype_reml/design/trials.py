"""The design with a column for each trial, and the table that says which trial each is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from nipype_reml.design.columns import RunRegressors, Terms, joined_design
from nipype_reml.design.drift import Drift
from nipype_reml.design.factors import event_conditions
from nipype_reml.design.inputs.runs import RunInputs
from nipype_reml.design.responses import Response
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.engine.stats.information import LEAST_COVERAGE
from nipype_reml.errors import InputError, muted
from nipype_reml.options.study import DesignOptions

_RESERVED_COLUMNS = ("run", "session", "direction", "onset", "duration", "condition", "coverage")
_NAMED_BY_ENTITY = {"session": "ses", "direction": "dir"}


@dataclass(frozen=True)
class Trials:
    """A single-trial design, and the table that describes its trials.

    The first columns of ``design`` are the trials, in the order of ``rows``. ``has_data`` (trials,)
    marks the trials for which enough of the response was recorded.
    """

    design: Design
    header: list[str]
    rows: list[list[str]]
    has_data: Bools


def _informative_volumes(run: RunRegressors) -> Bools:
    """A mask of the volumes that are kept, and that no spike regressor absorbs."""
    informative = run.contents.kept.copy()
    for values in run.nuisance.values():
        if np.count_nonzero(values) == 1:
            informative &= values == 0
    return informative


def _column(
    run: RunInputs, event: int, response: Response, informative: Bools
) -> tuple[Floats, float]:
    """An event's regressor (volumes,), and the fraction of its sum of squares that is usable."""
    clock = run.clock
    onset, duration = run.events.onsets[event], run.events.durations[event]
    column = response.of_event(onset, duration, clock.times, clock.tr)[:, 0]
    (whole,) = response.event_energies(onset - clock.start, duration, clock.tr)
    recorded = np.sum(column[informative] ** 2)
    coverage = float(recorded / max(whole, 1e-300))
    return column, min(coverage, 1)


def _other_cells(run: RunInputs, event: int, options: DesignOptions) -> dict[str, str]:
    """An event's remaining cells by column. A name that our table uses gets ``event_`` in front."""
    table = run.events.table
    taken = {table.find("onset"), table.find("duration")}
    if not options.factors:
        taken.add(table.find(options.condition_column or "trial_type"))
    cells = {}
    for index, name in enumerate(table.names):
        if name and index not in taken:
            header = f"event_{name}" if name in (*_RESERVED_COLUMNS, "has_data") else name
            cells[header] = table.texts(index)[run.events.rows[event]]
    return cells


def plan_trials(
    terms: Terms,
    drift: Drift,
    labels: Sequence[str],
    entities: Sequence[Mapping[str, str]],
    options: DesignOptions,
    notes: list[str],
) -> Trials:
    """Build the design with a column for each trial, and the confounds of ``terms``.

    ``entities`` has each run's BIDS entities, for the table.
    """
    response = Response.named(options.hrf)
    records = []
    columns = []  # each with the number of its run
    for number, (run, run_entities) in enumerate(zip(terms.runs, entities, strict=True)):
        contents = run.contents
        events = contents.events
        informative = _informative_volumes(run)
        for event, condition in enumerate(event_conditions(events, options, [])):
            if condition is None:
                continue
            column, coverage = _column(contents, event, response, informative)
            columns.append((number, column))
            record = {"run": run_entities.get("run", "1")}
            for name, key in _NAMED_BY_ENTITY.items():
                if key in run_entities:
                    record[name] = run_entities[key]
            record["onset"] = f"{events.onsets[event]:.10g}"
            record["duration"] = f"{events.durations[event]:.10g}"
            record["condition"] = condition
            record["coverage"] = f"{coverage:.4f}"
            others = _other_cells(contents, event, options)
            records.append(record | others)
    has_data = np.array([float(record["coverage"]) >= LEAST_COVERAGE for record in records])
    if not has_data.any():
        raise InputError("no trial has data: too little of each one's response was recorded")

    runs = []
    for number, run in enumerate(terms.runs):
        matrix = np.zeros((run.contents.clock.n_volumes, len(columns)))
        for place, (owner, column) in enumerate(columns):
            if owner == number:
                matrix[:, place] = column
        runs.append(RunRegressors(run.contents, {"trial": matrix}, run.nuisance))
    design = joined_design(Terms(runs), drift, labels, []).design
    with muted():  # trials without data are marked
        check_design(design, force=True)
    if options.modulators:
        notes.append(
            "the single-trial fit has no parametric modulators, because each trial has its own "
            "estimate"
        )
    header = list(dict.fromkeys(chain.from_iterable(records)))
    rows = []
    for record in records:
        rows.append([record.get(name) or "n/a" for name in header])
    # The image of the stimuli's betas is never read. Naming only the constant keeps it small.
    constant = design.stimuli[0]._replace(name="constant", first=len(rows), last=len(rows))
    return Trials(replace(design, stimuli=(constant,)), header, rows, has_data)
