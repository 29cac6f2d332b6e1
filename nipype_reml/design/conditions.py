"""The columns that the options ask for: conditions, modulators and confounds."""

from collections.abc import Iterator, Sequence

import numpy as np

from nipype_reml.design.columns import RunColumns, Terms
from nipype_reml.design.inputs.confounds import DEFAULT, STRATEGIES
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.design.inputs.runs import RunInputs
from nipype_reml.design.inputs.usage import Usage
from nipype_reml.design.options import DesignOptions
from nipype_reml.design.responses import mean_curve
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.errors import counted, listed


def modulated(condition: str, modulator: str) -> str:
    return f"{condition}:{modulator}"


def _centred(values: Floats, name: str, notes: list[str]) -> Floats:
    """A missing value takes the mean, so that its event adds nothing to the modulator."""
    known = ~np.isnan(values)
    if missing := int(np.count_nonzero(~known)):
        notes.append(f"{name} is n/a for {counted(missing, 'event')}: the mean is used")
    if len(np.unique(values[known])) < 2:
        return np.zeros(len(values))
    return np.where(known, values - values[known].mean(), 0)


def _events_by_term(
    run: RunInputs, label: str, options: DesignOptions, notes: list[str]
) -> Iterator[tuple[str, tuple[Floats, Floats, Floats]]]:
    """Each condition and modulator, with the onsets, durations and heights of its events."""
    events = run.events
    conditions = np.array(events.conditions(options.condition_column, notes), object)
    for condition in sorted(set(conditions) - {None}):
        trials = conditions == condition
        timing = events.onsets[trials], events.durations[trials]
        yield condition, (*timing, np.ones(np.count_nonzero(trials)))
        for modulator in options.modulators:
            name = modulated(condition, modulator)
            values = events.numbers(modulator)[trials]
            yield name, (*timing, _centred(values, f"{label}: {name}", notes))


def chosen_confounds(
    run: RunInputs, label: str, options: DesignOptions, usage: Usage, notes: list[str]
) -> dict[str, Floats]:
    """The columns that ``options.confounds`` asks for, and that this run has."""
    option = options.spelled("confounds")
    columns: dict[str, Floats] = {}
    absent = []
    for term in DEFAULT if options.confounds is None else options.confounds:
        names = run.confounds.names_for(term)
        values = {name: run.confounds.column(name) for name in names}
        present = {name: column for name, column in values.items() if column is not None}
        columns |= present
        absent += [name for name in names if name not in present]
        known = [*run.confounds.names, *STRATEGIES]
        if is_pattern(term):
            usage.pattern(option, term, bool(present), known)
        elif options.confounds is not None and term != "none":
            what = "any column of" if term in STRATEGIES else "the confound"
            usage.name(option, term, bool(present), known, f"no run has {what}")
    if absent:
        notes.append(f"{label}: fitted without the absent confounds {listed(absent)}")
    return columns


def condition_terms(
    runs: Sequence[RunInputs],
    labels: Sequence[str],
    options: DesignOptions,
    usage: Usage,
    notes: list[str],
) -> Terms:
    """The columns of a fit without a Stats Model."""
    response = options.response
    terms = Terms([])
    curves: dict[str, list[Curve]] = {}
    for run, label in zip(runs, labels, strict=True):
        shared = {}
        for name, events in _events_by_term(run, label, options, notes):
            shared[name] = response.regressors(*events, run.clock.times, run.clock.tr)
            if curve := response.curve(*events, run.clock.times, run.clock.tr):
                curves.setdefault(name, []).append(curve)
        own = chosen_confounds(run, label, options, usage, notes)
        terms.runs.append(RunColumns(run, shared, own))
        if response.is_binned:
            bins = range(len(response.endings))
            terms.means |= {name: [f"{name}[{index}]" for index in bins] for name in shared}
    for name, by_run in curves.items():
        columns = [f"{name}[{index}]" for index in range(len(response.endings))]
        terms.curves[name] = columns, mean_curve(by_run)
    return terms
