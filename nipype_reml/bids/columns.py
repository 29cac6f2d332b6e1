"""One run's columns, and the design that joins several runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nipype_reml.bids import confounds as strategies
from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.confounds import Confounds
from nipype_reml.bids.discovery import Run
from nipype_reml.bids.events import Events, read_events
from nipype_reml.bids.hrf import Response
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.design import Design, Stimulus
from nipype_reml.engine.timeline import Timeline
from nipype_reml.errors import InputError, about, counted, listed
from nipype_reml.io.attributes import require_label
from nipype_reml.io.reading import open_dataset

HIGH_PASS = 1 / 128  # Hz


class RunInputs:
    """What a run's files say. ``times`` are those that its volumes stand for."""

    def __init__(self, run: Run, fd_threshold: float | None, notes: list[str]) -> None:
        self.run, self.notes = run, notes
        self.tr, start = run.timing(notes)
        self.times = start + self.tr * np.arange(len(open_dataset(run.bold)))
        self.events: Events = read_events(run.events, notes)
        self.confounds = Confounds(run.confounds, len(self.times), notes)
        self.steady = self.confounds.steady()
        self.kept = self.steady & self.confounds.still(fd_threshold, run.name)
        if late := int(np.count_nonzero(self.events.onsets > self.times[-1] + self.tr)):
            notes.append(
                f"{self.events.path.name}: {counted(late, 'event')} begin after the run's last "
                f"volume, at {self.times[-1]:g} s"
            )


@dataclass
class RunColumns:
    """``shared`` terms (volumes × columns) have one beta for all runs, and ``own`` one for each.

    A contrast on a ``binned`` term means the mean of its columns, and otherwise the first.
    """

    inputs: RunInputs
    shared: dict[str, Floats] = field(default_factory=dict)
    own: dict[str, Floats] = field(default_factory=dict)
    binned: set[str] = field(default_factory=set)

    def add_drift(self, drift: str, high_pass: float | None) -> None:
        count, seconds = len(self.inputs.times), len(self.inputs.times) * self.inputs.tr
        if drift == "cosine":
            orders = range(1, min(int(2 * seconds * (high_pass or HIGH_PASS)), count - 1) + 1)
            phase = np.pi * (np.arange(count) + 0.5) / count
            self.own |= {f"drift_{order}": np.cos(order * phase) for order in orders}
        elif drift == "legendre":  # 3dDeconvolve's rule for the order
            terms = np.polynomial.legendre.legvander(
                np.linspace(-1, 1, count), 1 + int(seconds / 150)
            )
            self.own |= {f"drift_{order}": terms[:, order] for order in range(1, terms.shape[1])}


def modulated(condition: str, modulator: str) -> str:
    return f"{condition}:{modulator}"


def _centred(values: Floats, name: str, inputs: RunInputs) -> Floats:
    """A missing value takes the mean, so that its event adds nothing to the modulator."""
    known = ~np.isnan(values)
    if not known.all():
        count = counted(int(np.count_nonzero(~known)), "event")
        inputs.notes.append(f"{inputs.run.name}: {name} is n/a for {count}: the mean is used")
    if len(set(values[known].tolist())) < 2:
        return np.zeros(len(values))
    return np.where(known, values - values[known].mean(), 0)


def default_columns(inputs: RunInputs, analysis: Analysis) -> RunColumns:
    events, response, found = (
        inputs.events,
        Response.named(analysis.hrf or "spm"),
        RunColumns(inputs),
    )
    conditions = np.array(events.conditions(analysis.condition_column, inputs.notes), object)
    for condition in sorted(set(conditions) - {None}):
        own = conditions == condition
        amplitudes = {condition: np.ones(own.sum())}
        for modulator in analysis.modulators:
            name = modulated(condition, modulator)
            amplitudes[name] = _centred(events.numbers(modulator)[own], name, inputs)
        for name, heights in amplitudes.items():
            timing = events.onsets[own], events.durations[own], heights, inputs.times, inputs.tr
            found.shared[name] = response.regressors(*timing)
    found.binned = set(found.shared) if response.is_binned else set()
    terms = strategies.DEFAULT if analysis.confounds is None else analysis.confounds
    found.own, absent = inputs.confounds.chosen(terms)
    if absent:
        inputs.notes.append(
            f"{inputs.run.name}: fitted without the absent confounds {listed(absent)}"
        )
    found.add_drift(analysis.drift or "cosine", analysis.high_pass)
    return found


def _shared_terms(runs: Sequence[RunColumns], notes: list[str]) -> dict[str, Floats]:
    """At the kept volumes of all the runs. A term that is zero throughout is left out."""
    found = {}
    for name in dict.fromkeys(name for run in runs for name in run.shared):
        width = max(run.shared[name].shape[1] for run in runs if name in run.shared)
        parts = [
            run.shared.get(name, np.zeros((len(run.inputs.times), width)))[run.inputs.kept]
            for run in runs
        ]
        lacking = [
            run.inputs.run.name for run, part in zip(runs, parts, strict=True) if not part.any()
        ]
        if len(lacking) == len(runs):
            notes.append(f"{name!r} is zero at every kept volume, and is left out of the design")
            continue
        if lacking:
            notes.append(
                f"{name!r} does not occur in {listed(lacking)}: the other runs estimate it"
            )
        found[name] = np.vstack(parts)
    return found


def joined_design(runs: Sequence[RunColumns], notes: list[str]) -> Design:
    """The shared terms are the stimuli. Each run then has a constant and its own columns."""
    if len(trs := {round(run.inputs.tr, 4) for run in runs}) > 1:
        raise InputError(f"the runs have the TRs {listed(sorted(trs))}. Fit them with --run-by-run")
    kept = np.concatenate([run.inputs.kept for run in runs])
    starts = np.cumsum([0, *(len(run.inputs.times) for run in runs)])
    with about(runs[0].inputs.run.bold.name):
        timeline = Timeline(len(kept), np.flatnonzero(kept), starts[:-1])
    columns: list[Floats] = []
    labels, stimuli = [], []
    for name, values in _shared_terms(runs, notes).items():
        require_label(name)
        stimuli.append(Stimulus(name, len(columns), len(columns) + values.shape[1] - 1))
        labels += [f"{name}#{k}" for k in range(values.shape[1])] if values.shape[1] > 1 else [name]
        columns += list(values.T)
    for index, run in enumerate(runs):
        rows, own = timeline.runs == index, run.inputs.kept
        if censored := int(np.count_nonzero(~own)):
            notes.append(f"{run.inputs.run.name}: censored {censored} of {len(own)} volumes")
        varying = {
            n: v[own] - v[own].mean() for n, v in run.own.items() if len(set(v[own].tolist())) > 1
        }
        for name, values in (
            ({"constant": np.ones(own.sum())} | varying).items() if own.any() else ()
        ):
            columns.append(np.zeros(timeline.n_rows))
            columns[-1][rows] = values
            labels.append(f"{name}_{run.inputs.run.name}" if len(runs) > 1 else name)
    return Design(
        np.column_stack(columns), timeline, tuple(labels), tuple(stimuli), runs[0].inputs.tr
    )
