"""Each run's columns, and the design that joins several runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.drift import Drift
from nipype_reml.design.inputs.runs import SAME_TR, RunInputs
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.basis import basis_of
from nipype_reml.engine.glm.contrasts import is_estimable
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.stats.information import is_barely_recorded, least_dof
from nipype_reml.errors import InputError, RoutineNote, counted, listed
from nipype_reml.io.images.attributes import require_label

INTERCEPT = "intercept"
MUCH_CENSORED = 0.25  # censoring more than this fraction of a run's volumes draws a warning


class ConditionEvents(NamedTuple):
    """Each event's run, its onset in seconds after that run's first volume, and its duration."""

    runs: Floats
    onsets: Floats
    durations: Floats


@dataclass
class RunRegressors:
    """One run's regressors by name, at all its volumes.

    A ``shared`` term (volumes × columns) has the same betas in all the runs of a fit. A
    ``nuisance`` regressor (volumes,) has a separate beta in each run. ``events`` has the onsets
    and the durations, in seconds, of each condition that is not a parametric modulator.
    """

    contents: RunInputs
    shared: dict[str, Floats] = field(default_factory=dict)
    nuisance: dict[str, Floats] = field(default_factory=dict)
    events: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)

    def add_events(self, name: str, onsets: Floats, durations: Floats, heights: Floats) -> None:
        """Record a term's events, unless their heights show that it is a modulator."""
        occurs = heights != 0
        if occurs.any() and not np.ptp(heights[occurs]):
            self.events[name] = onsets[occurs], durations[occurs]


@dataclass
class Terms:
    """The regressors of the runs of one fit, before they are joined in a design matrix.

    If a term has several columns, such as an HRF and its derivatives, a contrast tests the first.

    Attributes
    ----------
    means : dict
        Names that a contrast may use for the mean of several terms, such as an FIR model's bins.
    curves : dict
        For each response of several columns: their terms, and the curve that their betas make.
    event_energies : dict
        For each term: the sum of squares that a single event gives each of its columns.
    fir_terms : set of str
        The terms of FIR models.
    """

    runs: list[RunRegressors]
    means: dict[str, list[str]] = field(default_factory=dict)
    curves: dict[str, tuple[list[str], Curve]] = field(default_factory=dict)
    event_energies: dict[str, Floats] = field(default_factory=dict)
    fir_terms: set[str] = field(default_factory=set)

    @property
    def conditions(self) -> set[str]:
        """The names of the terms that the runs share."""
        return {name for run in self.runs for name in run.shared}

    def condition_events(self) -> dict[str, ConditionEvents]:
        """Each condition's events in all the runs."""
        rows: dict[str, list[Floats]] = {}
        for number, run in enumerate(self.runs):
            for name, (onsets, durations) in run.events.items():
                since_first_volume = onsets - run.contents.clock.start
                runs = np.full(len(onsets), number)
                rows.setdefault(name, []).append(np.array([runs, since_first_volume, durations]))
        return {name: ConditionEvents(*np.hstack(parts)) for name, parts in rows.items()}

    def add_energies(self, name: str, energies: Floats) -> None:
        """Record one event's sum of squares in each column, from the first run that has one."""
        if energies.any():
            self.event_energies.setdefault(name, energies)


class NoRunLeft(InputError):
    """Every run of a fit has too few degrees of freedom."""


@dataclass(frozen=True)
class NamedDesign:
    """A design, and the names that contrasts may use.

    A name stands for the mean of its ``columns``. ``event_energies`` (columns,) has the sum of
    squares that one event gives each column, or zero if that does not apply.
    """

    design: Design
    columns: dict[str, list[int]]
    event_energies: Floats

    def weights(self, contrast: NamedContrast) -> Floats:
        """The contrast as a matrix, rows × columns. Raises `InputError` if it is not estimable."""
        weights = np.zeros((len(contrast.rows), self.design.n_columns))
        terms = contrast.terms
        for term, term_weights in zip(terms, contrast.weights_on(terms).T, strict=True):
            if term not in self.columns:
                raise InputError(f"{term!r} is not in the design matrix")
            columns = self.columns[term]
            weights[:, columns] += term_weights[:, None] / len(columns)
        if not is_estimable(weights, self.design):
            raise InputError("its regressors are all zero or collinear, so it cannot be estimated")
        if is_barely_recorded(weights, self.design.bases[0], self.event_energies):
            raise InputError(
                f"too little was recorded of the response to {listed(terms)}: its events may be "
                "censored or at the end of a run, or other regressors may be nearly collinear "
                "with it"
            )
        return weights

    def curve(self, terms: list[str], curve: Curve) -> Curve:
        """Re-express a curve's weights (times × ``terms``) as times × the design's columns."""
        to_columns = self.weights(NamedContrast("", [{term: 1.0} for term in terms]))
        return curve._replace(weights=curve.weights @ to_columns)


def common_tr(runs: Sequence[RunInputs], remedy: str = "") -> float:
    """The TR that the runs share. If theirs differ by rounding, the one with the fewest digits."""
    trs = sorted({run.clock.tr for run in runs})
    if trs[-1] > trs[0] * (1 + SAME_TR):
        raise InputError(f"the runs have different TRs: {listed(trs)}. {remedy}".rstrip(". "))
    return min(trs, key=lambda tr: len(repr(tr)))


def _shared_terms(
    runs: Sequence[RunRegressors], labels: Sequence[str], notes: list[str]
) -> dict[str, Floats]:
    """Each shared term over all runs, as kept volumes × columns. All-zero terms are left out."""
    widths = {}
    for run in runs:
        for name, values in run.shared.items():
            widths[name] = values.shape[1]
    terms = {}
    for name, width in widths.items():
        parts = []
        for run in runs:
            zeros = np.zeros((run.contents.clock.n_volumes, width))
            parts.append(run.shared.get(name, zeros)[run.contents.kept])
        lacking = [label for label, part in zip(labels, parts, strict=True) if not part.any()]
        if len(lacking) == len(runs):
            notes.append(
                f"{name!r} is zero at every uncensored volume, so it is left out of the design "
                "matrix"
            )
            continue
        if lacking:
            notes.append(
                f"{name!r} does not occur in {listed(lacking)}, so it is estimated from the other "
                "runs"
            )
        terms[name] = np.vstack(parts)
    return terms


def _nuisance_terms(run: RunRegressors, drift: Drift, tr: float) -> list[tuple[str, Floats]]:
    """A run's constant, and its centred confounds and drift terms, at its kept volumes.

    Columns that do not vary there are left out.
    """
    kept = run.contents.kept
    terms: list[tuple[str, Floats]] = [(INTERCEPT, np.ones(np.count_nonzero(kept)))]
    for name, values in (*run.nuisance.items(), *drift.columns(len(kept), tr).items()):
        if np.ptp(values[kept]) > 0:
            terms.append((name, values[kept] - values[kept].mean()))
    return terms


def _residual_dof(
    run: RunRegressors, others: Sequence[RunRegressors], drift: Drift, least: int
) -> int:
    """A run's residual degrees of freedom: its kept volumes less the rank of its columns.

    Terms that ``others`` help to estimate do not count. The result is exact only below ``least``.
    """
    kept = run.contents.kept
    if not kept.any():
        return 0
    columns = [values for _, values in _nuisance_terms(run, drift, run.contents.clock.tr)]
    for name, values in run.shared.items():
        if not any(name in other.shared and other.shared[name].any() for other in others):
            columns += list(values[kept].T)
    matrix = np.column_stack(columns)
    if len(matrix) - len(columns) >= least:
        return least
    return len(matrix) - basis_of(matrix, np.zeros(len(matrix), int)).rank


def censor_unusable_runs(
    terms: Terms, drift: Drift, run_labels: Sequence[str], notes: list[str]
) -> Terms:
    """Censor the whole of each run that has too few degrees of freedom.

    Raises `NoRunLeft` if that is true of every run.
    """
    runs = []
    faults = []
    for run, label in zip(terms.runs, run_labels, strict=True):
        kept = run.contents.kept
        least = least_dof(len(kept))
        others = [other for other in terms.runs if other is not run]
        dof = _residual_dof(run, others, drift, least)
        if dof < least:
            faults.append(
                f"{label} keeps {np.count_nonzero(kept)} of {counted(len(kept), 'volume')} after "
                f"censoring, which leaves {dof} of the {least} degrees of freedom that a run needs"
            )
            run = replace(run, contents=replace(run.contents, kept=np.zeros_like(kept)))
        runs.append(run)
    if len(faults) == len(runs):
        raise NoRunLeft("; ".join(faults))
    notes += [f"{fault}. The run is left out" for fault in faults]
    return replace(terms, runs=runs)


def _censoring_note(run_label: str, kept: Bools) -> str:
    n_censored = int(np.count_nonzero(~kept))
    note = f"{run_label}: censored {n_censored} of {len(kept)} volumes"
    if n_censored > MUCH_CENSORED * len(kept):
        return note
    return RoutineNote(note)


def joined_design(
    terms: Terms, drift: Drift, run_labels: Sequence[str], notes: list[str]
) -> NamedDesign:
    """The design of all the runs, at their kept volumes.

    The shared terms come first, as the stimuli. Then each run has a block with its constant, its
    confounds and its drift terms.
    """
    runs = terms.runs
    tr = common_tr([run.contents for run in runs])
    kept = np.concatenate([run.contents.kept for run in runs])
    starts = np.cumsum([0, *(run.contents.clock.n_volumes for run in runs[:-1])])
    timeline = Timeline(len(kept), np.flatnonzero(kept), starts)

    columns: list[Floats] = []
    labels: list[str] = []
    stimuli: list[Stimulus] = []
    shared: dict[str, list[int]] = {}
    for name, values in _shared_terms(runs, run_labels, notes).items():
        require_label(name)
        first, width = len(columns), values.shape[1]
        stimuli.append(Stimulus(name, first, first + width - 1))
        columns += list(values.T)
        for index in range(width):
            labels.append(f"{name}#{index}" if width > 1 else name)
            shared.setdefault(f"{name}[{index}]", [first + index])
        shared[name] = [first]

    nuisance: dict[str, list[int]] = {}
    for index, (run, run_label) in enumerate(zip(runs, run_labels, strict=True)):
        is_kept = run.contents.kept
        if not is_kept.any():
            continue
        if not is_kept.all():
            notes.append(_censoring_note(run_label, is_kept))
        for name, values in _nuisance_terms(run, drift, tr):
            nuisance.setdefault(name, []).append(len(columns))
            columns.append(np.zeros(timeline.n_rows))
            columns[-1][timeline.runs == index] = values
            label = "constant" if name == INTERCEPT else name
            labels.append(f"{label}_{run_label}" if len(runs) > 1 else label)

    by_name = nuisance | shared
    for name, members in terms.means.items():
        if all(member in by_name for member in members):
            by_name[name] = list(chain.from_iterable(by_name[member] for member in members))
        else:
            by_name.pop(name, None)
    design = Design(np.column_stack(columns), timeline, tuple(labels), tuple(stimuli), tr)
    energies = np.zeros(len(columns))
    for stimulus in stimuli:
        energies[stimulus.columns] = terms.event_energies.get(stimulus.name, 0)
    return NamedDesign(design, by_name, energies)
