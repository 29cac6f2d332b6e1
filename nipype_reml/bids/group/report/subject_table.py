"""The group report's row for each subject, and the subjects who stand out."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nipype_reml.bids.group.plan import GroupFitPlan, GroupPlan
from nipype_reml.bids.group.records import subject_of
from nipype_reml.bids.inputs.exclusions import Motion
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.outputs.derivatives import report_name
from nipype_reml.design.columns import MUCH_CENSORED
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.group.influence import Influence
from nipype_reml.errors import counted, listed
from nipype_reml.report.drawing.model_checks import subjects_shifts
from nipype_reml.report.markup import Cell, Hyperlink, Marked, folded, table, tag
from nipype_reml.report.pictures import Part, Picture
from nipype_reml.stages.group.stack import SubjectMaps


class _Column(NamedTuple):
    """A column of the table. A value above ``limit`` is marked, and ``fault`` is its warning."""

    title: str
    form: str
    limit: float = np.inf
    fault: str = ""


_COLUMNS = (
    _Column("Censored", "{:.0%}", MUCH_CENSORED, "{:.0%} of the volumes are censored"),
    _Column("Mean FD, mm", "{:.2f}", 0.5, "the mean framewise displacement is {:.2f} mm"),
    _Column("Noise", "{:.2f}", 1.5, "the standard errors are {:.1f} times the median subject's"),
    _Column("Weight", "{:.2f}"),
    _Column("Misfit", "{:.2f}", 2, "the squared residuals are {:.1f} times the average"),
)
_LONG = 40  # rows
_OVERALL_WEIGHT = _Column("Overall weight", "{:.2f}")
_OVERALL_KEY = (
    " The overall weight is the inverse of the subject's noise in the whole map, beyond what their "
    "first-level variances say. It is part of their weight in the fit."
)
_KEY = (
    "Noise is the median standard error, over that of the median subject. Weight is the subject's "
    "weight in the fit, and misfit the weighted squared residual. Both are over the average "
    "subject's, and averaged over voxels and models. The onset shift is what, added to the onsets, "
    "fits best. Outliers are marked, and stay in the fit."
)


class SubjectTable:
    """Each subject's censoring, motion, noise, weight and misfit, gathered over the group fits."""

    def __init__(self, plan: GroupPlan) -> None:
        self._cohort = plan.cohort
        self._weighs_subjects = plan.options.weigh_subjects
        self._columns = (*_COLUMNS, _OVERALL_WEIGHT) if self._weighs_subjects else _COLUMNS
        self._motions: dict[str, dict[Run, Motion]] = {}
        self._shifts: dict[str, dict[object, list[tuple[float, bool]]]] = {}  # by their fits
        self._measures: dict[str, list[Floats]] = {}

    def add(self, fit: GroupFitPlan, stack: SubjectMaps, influence: Influence) -> None:
        counts = influence.voxels.clip(min=1)
        noise = stack.standard_errors / np.median(stack.standard_errors)
        measures = [noise, influence.weight / counts, influence.misfit / counts]
        if (weights := stack.design.subject_weights) is not None:
            measures.append(weights[stack.design.subjects.of])
        for subject, row in zip(fit.model.subjects, np.column_stack(measures), strict=True):
            self._measures.setdefault(subject, []).append(row)
        for own in fit.model.maps:
            by_run = self._motions.setdefault(subject_of(own), {})
            by_run.update(zip(own.runs, own.motions, strict=True))
            self._shifts.setdefault(subject_of(own), {})[own.group.stem] = own.onset_shifts

    def _shifts_of(self, subject: str) -> list[tuple[float, bool]]:
        return [shift for shifts in self._shifts[subject].values() for shift in shifts]

    def _shift(self, subject: str) -> Cell:
        """The median of the shifts that drew a warning, if any did, or else of all."""
        shifts = self._shifts_of(subject)
        if wrong := [seconds for seconds, is_wrong in shifts if is_wrong]:
            return Marked(f"{np.median(wrong):+.1f}")
        return f"{np.median([seconds for seconds, _ in shifts]):+.1f}" if shifts else "n/a"

    def _values(self, subject: str) -> list[float]:
        motion = Motion.over(list(self._motions[subject].values()))
        measures = np.mean(self._measures[subject], axis=0)
        return [motion.censored_share, motion.mean_displacement, *measures]

    def warnings(self) -> Iterator[str]:
        shifts = {subject: self._shift(subject) for subject in sorted(self._shifts)}
        if wrong := [f"{own} ({s.text} s)" for own, s in shifts.items() if isinstance(s, Marked)]:
            yield (
                f"the onsets seem shifted in {len(wrong)} of {counted(len(shifts), 'subject')}, "
                f"whose data fit clearly better with these seconds added: {listed(wrong)}. Check "
                "their events files. If all subjects share a shift, run the participant level "
                "again with --shift-onsets"
            )
        for subject in sorted(self._measures):
            pairs = zip(self._columns, self._values(subject), strict=True)
            faults = [column.fault.format(value) for column, value in pairs if value > column.limit]
            if faults:
                yield f"{subject} is an outlier: {', and '.join(faults)}"

    def _name(self, subject: str) -> Cell:
        analysis = self._cohort.analysis
        for page in (report_name(self._cohort.entities, subject), f"{subject}.html"):
            if (analysis.out_dir / page).exists():
                return Hyperlink(subject, page)
        return subject

    def _table(self) -> str:
        rows = []
        for subject in sorted(self._cohort.subjects):
            cells: list[Cell] = [self._name(subject)]
            if subject not in self._measures:
                reason = self._cohort.why_absent(subject, {})
                is_excluded = reason.startswith("excluded") and not self._cohort.maps[subject]
                rows.append([*cells, Marked("excluded" if is_excluded else "left out")])
                continue
            for column, value in zip(self._columns, self._values(subject), strict=True):
                text = "n/a" if np.isnan(value) else column.form.format(value)
                cells.append(Marked(text) if value > column.limit else text)
            rows.append([*cells, self._shift(subject)])
        titles = [column.title for column in self._columns]
        return table(["Subject", *titles, "Onset shift, s"], rows)

    def parts(self) -> Iterator[Part]:
        """Yield the table, which is folded if it is long, and a plot of the onsets' shifts."""
        html = self._table() + tag("p", _KEY + _OVERALL_KEY if self._weighs_subjects else _KEY)
        n_subjects = len(self._cohort.subjects)
        yield folded(f"A table of {n_subjects} subjects", html) if n_subjects > _LONG else html
        shifts = {subject: self._shifts_of(subject) for subject in sorted(self._shifts)}
        if any(shifts.values()):
            caption = (
                "The shift of the onsets that fits best, in each first-level fit with a clear "
                "response. The normal range is shaded, and shifts that drew a warning are red."
            )
            yield Picture("onsetShifts", caption, partial(subjects_shifts, shifts))
