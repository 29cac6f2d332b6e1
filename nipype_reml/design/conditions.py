"""The columns that the options ask for: conditions, modulators and confounds."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from nipype_reml import limits
from nipype_reml.design.columns import RunRegressors, Terms
from nipype_reml.design.factors import event_conditions
from nipype_reml.design.inputs.confounds import STRATEGIES
from nipype_reml.design.inputs.events import Events
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.design.inputs.runs import RunInputs
from nipype_reml.design.inputs.sessions import Modulator, Session
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.design.responses import Response, mean_curve
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.options.study import DesignOptions

Timing = tuple[Floats, Floats, Floats]  # the onsets, durations and heights of some events


def modulated(condition: str, modulator: str) -> str:
    return f"{condition}:{modulator}"


def _centred(values: Floats, name: str, notes: list[str]) -> Floats:
    """A modulator less its mean. A missing value becomes 0, so that its event adds nothing."""
    known = ~np.isnan(values)
    n_missing = int(np.count_nonzero(~known))
    if n_missing:
        notes.append(
            f"{name} is n/a for {counted(n_missing, 'event')}, so the mean of the condition's "
            "other events is used"
        )
    if len(np.unique(values[known])) < 2:
        return np.zeros(len(values))
    return np.where(known, values - values[known].mean(), 0)


def present_modulators(events: Events, options: DesignOptions, usage: NameCheck) -> list[str]:
    """The requested modulators that these events have. ``usage`` records the look-ups."""
    if not events:
        return []
    present = []
    for name in options.modulators:
        exists = events.has(name)
        fault = "the events have no column"
        usage.name(options.spelled("modulators"), name, exists, events.table.names, fault)
        if exists:
            present.append(name)
    return present


def _events_by_term(
    run: RunInputs, label: str, options: DesignOptions, usage: NameCheck, notes: list[str]
) -> Iterator[tuple[str, Timing]]:
    """Yield the name and timing of each condition of a run, and of each of its modulators."""
    events = run.events
    conditions = event_conditions(events, options, notes)
    modulators = present_modulators(events, options, usage)
    absent = [name for name in options.modulators if name not in modulators]
    if events and absent:
        notes.append(
            f"{label}: fitted without the parametric modulators {listed(absent)}, which its events "
            "file does not have"
        )
    rows_by_condition: dict[str, list[int]] = {}
    for row, condition in enumerate(conditions):
        if condition is not None:
            rows_by_condition.setdefault(condition, []).append(row)
    values = {modulator: events.numbers(modulator) for modulator in modulators}
    for condition, rows in sorted(rows_by_condition.items()):
        timing = events.onsets[rows], events.durations[rows]
        yield condition, (*timing, np.ones(len(rows)))
        for modulator in modulators:
            name = modulated(condition, modulator)
            yield name, (*timing, _centred(values[modulator][rows], f"{label}: {name}", notes))


def _session_events(session: Session) -> Iterator[tuple[str, Timing]]:
    """Yield the name and timing of each condition and modulator in ``session_info``.

    The modulator ``time`` is the onset in minutes, as in SPM's ``tmod``.
    """
    for condition in session.conditions:
        timing = condition.onsets, condition.durations
        yield condition.name, (*timing, condition.amplitudes)
        time = Modulator("time", condition.onsets / 60, condition.time_order)
        for modulator in (time, *condition.modulators):
            name = modulated(condition.name, modulator.name)
            centred = _centred(modulator.values, name, [])
            for power in range(1, modulator.order + 1):
                heights = condition.amplitudes * _centred(centred**power, name, [])
                term = name if power == 1 else f"{name}^{power}"
                yield term, (*timing, heights)


def chosen_confounds(
    run: RunInputs, label: str, options: DesignOptions, usage: NameCheck, notes: list[str]
) -> dict[str, Floats]:
    """The confounds (volumes,) that ``options.confounds`` asks for and this run has, by name."""
    option = options.spelled("confounds")
    columns: dict[str, Floats] = {}
    absent = []

    def add(name: str) -> bool:
        """Add a column if the run has it, and return whether it does."""
        column = run.confounds.column(name)
        if column is None:
            absent.append(name)
        else:
            columns[name] = column
        return column is not None

    known = [*run.confounds.names, *STRATEGIES]
    for term in options.confounds:
        is_found = False
        for name in run.confounds.names_for(term):
            is_found |= add(name)
        if is_pattern(term):
            usage.pattern(option, term, is_found, known)
        elif "confounds" in options.given and term != "none":
            what = "any column of" if term in STRATEGIES else "the confound"
            usage.name(option, term, is_found, known, f"no run has {what}")
    for name in run.confounds.extra_names:
        add(name)
    if absent:
        notes.append(f"{label}: fitted without the absent confounds {listed(absent)}")
    return columns


def _add_run(
    terms: Terms,
    run: RunInputs,
    events: Iterable[tuple[str, Timing]],
    response: Response,
    curves: dict[str, list[Curve]],
) -> None:
    columns = RunRegressors(run)
    for name, timing in events:
        if name in columns.shared:
            raise InputError(f"more than one condition of a run is named {name!r}")
        columns.shared[name] = response.regressors(*timing, run.clock.times, run.clock.tr)
        columns.add_events(name, *timing)
        terms.add_energies(name, response.typical_energies(*timing[1:], run.clock.tr))
        curve = response.curve(*timing, run.clock.times, run.clock.tr)
        if curve:
            curves.setdefault(name, []).append(curve)
    terms.runs.append(columns)


def _responses(
    runs: Sequence[RunInputs], events: Iterable[Iterable[tuple[str, Timing]]], response: Response
) -> Terms:
    """Model each run's ``events`` with the response, as terms that the runs share."""
    by_run = [list(run_events) for run_events in events]
    n_terms = len({name for name, _ in chain.from_iterable(by_run)})
    n_volumes = sum(run.clock.n_volumes for run in runs)
    with about(runs[0].events.path or "session_info"):
        limits.require_few_conditions(n_terms, n_terms * len(response.endings), n_volumes)
    terms = Terms([])
    curves: dict[str, list[Curve]] = {}
    for run, run_events in zip(runs, by_run, strict=True):
        _add_run(terms, run, run_events, response, curves)

    def columns_of(name: str) -> list[str]:
        return [f"{name}[{index}]" for index in range(len(response.endings))]

    if response.family == "fir":
        terms.fir_terms = set(curves)
    if response.is_binned:
        for name, _ in chain.from_iterable(by_run):
            terms.means[name] = columns_of(name)
    for name, run_curves in curves.items():
        terms.curves[name] = columns_of(name), mean_curve(run_curves)
    return terms


def condition_terms(
    runs: Sequence[RunInputs],
    labels: Sequence[str],
    options: DesignOptions,
    usage: NameCheck,
    notes: list[str],
) -> Terms:
    """The columns of a fit from tables of events and confounds."""
    pairs = list(zip(runs, labels, strict=True))
    events = [_events_by_term(run, label, options, usage, notes) for run, label in pairs]
    terms = _responses(runs, events, Response.named(options.hrf))
    for columns, (run, label) in zip(terms.runs, pairs, strict=True):
        columns.nuisance = chosen_confounds(run, label, options, usage, notes)
    return terms


def session_terms(
    runs: Sequence[RunInputs], sessions: Sequence[Session], response: Response
) -> Terms:
    """The columns of a fit from Nipype's ``session_info``. Its regressors are the confounds."""
    terms = _responses(runs, map(_session_events, sessions), response)
    for columns, session in zip(terms.runs, sessions, strict=True):
        session.require_length(columns.contents.clock.n_volumes)
        for name, values in session.regressors:
            if name in columns.nuisance or name in columns.shared:
                raise InputError(
                    f"more than one condition or regressor of a session is named {name!r}"
                )
            columns.nuisance[name] = values
    return terms
