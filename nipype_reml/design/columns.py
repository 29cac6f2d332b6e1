"""Each run's columns, and the design that joins several runs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.drift import Drift
from nipype_reml.design.inputs.runs import SAME_TR, RunInputs
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.contrasts import is_estimable
from nipype_reml.engine.glm.curves import Curve
from nipype_reml.engine.glm.design import Design, Stimulus
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, listed
from nipype_reml.io.images.attributes import require_label

INTERCEPT = "intercept"


@dataclass
class RunColumns:
    """``shared`` terms (volumes × columns) have one beta for all runs, and ``own`` one for each."""

    contents: RunInputs
    shared: dict[str, Floats] = field(default_factory=dict)
    own: dict[str, Floats] = field(default_factory=dict)


@dataclass
class Terms:
    """The columns of the runs of one fit.

    A contrast on a term of several columns means the first. One on a name in ``means`` means the
    mean of the terms that it lists, such as the bins of an FIR model. ``curves`` has, for a
    response of several columns, the terms of those columns and the curve that they make.
    """

    runs: list[RunColumns]
    means: dict[str, list[str]] = field(default_factory=dict)
    curves: dict[str, tuple[list[str], Curve]] = field(default_factory=dict)


@dataclass(frozen=True)
class NamedDesign:
    """``columns`` gives, for each name that a contrast may use, the columns whose mean it is."""

    design: Design
    columns: dict[str, list[int]]

    def weights(self, contrast: NamedContrast) -> Floats:
        """The contrast's rows of weights. The error says why the design cannot answer it."""
        weights = np.zeros((len(contrast.rows), self.design.n_columns))
        for term in contrast.terms:
            if term not in self.columns:
                raise InputError(f"{term!r} is not in the design")
            columns = self.columns[term]
            for row, named in zip(weights, contrast.rows, strict=True):
                row[columns] += named.get(term, 0) / len(columns)
        if not is_estimable(weights, self.design):
            raise InputError("its columns are empty or collinear")
        return weights

    def curve(self, terms: list[str], curve: Curve) -> Curve:
        """The same curve, with weights on all the columns."""
        each = self.weights(NamedContrast("", [{term: 1.0} for term in terms]))
        return curve._replace(weights=curve.weights @ each)


def common_tr(runs: Sequence[RunInputs], remedy: str = "Fit them with --run-by-run") -> float:
    """The runs' one TR. Of values that differ by rounding, it is that with the fewest digits."""
    trs = sorted({run.clock.tr for run in runs})
    if trs[-1] > trs[0] * (1 + SAME_TR):
        raise InputError(f"the runs have the TRs {listed(trs)}. {remedy}")
    return min(trs, key=lambda tr: len(repr(tr)))


def _shared_terms(
    runs: Sequence[RunColumns], labels: Sequence[str], notes: list[str]
) -> dict[str, Floats]:
    """At the kept volumes of all the runs. A term that is zero throughout is left out."""
    widths = {name: values.shape[1] for run in runs for name, values in run.shared.items()}
    terms = {}
    for name, width in widths.items():
        parts = []
        for run in runs:
            zeros = np.zeros((run.contents.clock.n_volumes, width))
            parts.append(run.shared.get(name, zeros)[run.contents.kept])
        lacking = [label for label, part in zip(labels, parts, strict=True) if not part.any()]
        if len(lacking) == len(runs):
            notes.append(f"{name!r} is zero at every kept volume, and is left out of the design")
            continue
        if lacking:
            notes.append(
                f"{name!r} does not occur in {listed(lacking)}: the other runs estimate it"
            )
        terms[name] = np.vstack(parts)
    return terms


def _own_terms(run: RunColumns, drift: Drift, tr: float) -> list[tuple[str, Floats]]:
    """At the run's kept volumes: a constant, then the columns that vary, less their means."""
    kept = run.contents.kept
    terms: list[tuple[str, Floats]] = [(INTERCEPT, np.ones(np.count_nonzero(kept)))]
    for name, values in (*run.own.items(), *drift.columns(len(kept), tr).items()):
        if np.ptp(values[kept]) > 0:
            terms.append((name, values[kept] - values[kept].mean()))
    return terms


def joined_design(
    terms: Terms, drift: Drift, run_labels: Sequence[str], notes: list[str]
) -> NamedDesign:
    """The shared terms are the stimuli. Each run then has a constant and its own columns."""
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
        labels += [f"{name}#{index}" for index in range(width)] if width > 1 else [name]
        columns += list(values.T)
        for index in range(width):
            shared.setdefault(f"{name}[{index}]", [first + index])
        shared[name] = [first]

    own: dict[str, list[int]] = {}
    for index, (run, run_label) in enumerate(zip(runs, run_labels, strict=True)):
        is_kept = run.contents.kept
        if censored := int(np.count_nonzero(~is_kept)):
            notes.append(f"{run_label}: censored {censored} of {len(is_kept)} volumes")
        if not is_kept.any():
            continue
        for name, values in _own_terms(run, drift, tr):
            own.setdefault(name, []).append(len(columns))
            columns.append(np.zeros(timeline.n_rows))
            columns[-1][timeline.runs == index] = values
            label = re.sub(f"^{INTERCEPT}$", "constant", name)
            labels.append(f"{label}_{run_label}" if len(runs) > 1 else label)

    by_name = own | shared
    for name, members in terms.means.items():
        if all(member in by_name for member in members):
            by_name[name] = [column for member in members for column in by_name[member]]
        else:
            by_name.pop(name, None)
    design = Design(np.column_stack(columns), timeline, tuple(labels), tuple(stimuli), tr)
    return NamedDesign(design, by_name)
