"""The group report's row for each subject, and the subjects who stand out."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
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
    """A column of the table. A value above ``limit`` is marked, and draws the ``warning``."""

    title: str
    number_format: str
    limit: float = np.inf
    warning: str = ""


_COLUMNS = (
    _Column("Censored", "{:.0%}", MUCH_CENSORED, "{:.0%} of the volumes are censored"),
    _Column("Mean FD, mm", "{:.2f}", 0.5, "the mean framewise displacement is {:.2f} mm"),
    _Column("Noise", "{:.2f}", 1.5, "the standard errors are {:.1f} times the median subject's"),
    _Column("Weight", "{:.2f}"),
    _Column("Misfit", "{:.2f}", 2, "the squared residuals are {:.1f} times the average"),
)
_MOST_UNFOLDED_ROWS = 40
_OVERALL_WEIGHT = _Column("Overall weight", "{:.2f}")
_OVERALL_WEIGHT_LEGEND = (
    " The overall weight is the inverse of the subject's noise over the whole map, after allowing "
    "for their first-level variances. It is part of their weight in the fit."
)
_LEGEND = (
    "Noise is the subject's median standard error, divided by that of the median subject. Weight "
    "is the subject's weight in the fit, and misfit is their weighted squared residual. Both are "
    "relative to the average subject, and are averaged over voxels and models. The onset shift is "
    "the time that gives the best fit when it is added to the onsets. Outliers are marked, but "
    "are not removed from the fit."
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
        weights = stack.design.subject_weights
        if weights is not None:
            measures.append(weights[stack.design.subjects.of])
        for subject, row in zip(fit.model.subjects, np.column_stack(measures), strict=True):
            self._measures.setdefault(subject, []).append(row)
        for subject_map in fit.model.maps:
            subject = subject_of(subject_map)
            motions = self._motions.setdefault(subject, {})
            motions.update(zip(subject_map.runs, subject_map.motions, strict=True))
            shifts = self._shifts.setdefault(subject, {})
            shifts[subject_map.group.stem] = subject_map.onset_shifts

    def _shifts_of(self, subject: str) -> list[tuple[float, bool]]:
        return list(chain.from_iterable(self._shifts[subject].values()))

    def _shift_cell(self, subject: str) -> Cell:
        """The median of the shifts that drew a warning, if any did, or else of all."""
        shifts = self._shifts_of(subject)
        if not shifts:
            return "n/a"
        flagged = [seconds for seconds, is_flagged in shifts if is_flagged]
        if flagged:
            return Marked(f"{np.median(flagged):+.1f}")
        median = np.median([seconds for seconds, _ in shifts])
        return f"{median:+.1f}"

    def _values(self, subject: str) -> list[float]:
        motion = Motion.over(list(self._motions[subject].values()))
        measures = np.mean(self._measures[subject], axis=0)
        return [motion.censored_share, motion.mean_displacement, *measures]

    def warnings(self) -> Iterator[str]:
        shifted = []
        for subject in sorted(self._shifts):
            cell = self._shift_cell(subject)
            if isinstance(cell, Marked):
                shifted.append(f"{subject} ({cell.text} s)")
        if shifted:
            all_subjects = counted(len(self._shifts), "subject")
            yield (
                f"the onsets seem shifted in {len(shifted)} of {all_subjects}, whose data fit "
                f"clearly better with these times added to the onsets: {listed(shifted)}. Check "
                "their events files. If all subjects share a shift, run the participant level "
                "again with --shift-onsets"
            )
        for subject in sorted(self._measures):
            reasons = []
            for column, value in zip(self._columns, self._values(subject), strict=True):
                if value > column.limit:
                    reasons.append(column.warning.format(value))
            if reasons:
                yield f"{subject} is an outlier: {', and '.join(reasons)}"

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
                text = "n/a" if np.isnan(value) else column.number_format.format(value)
                cells.append(Marked(text) if value > column.limit else text)
            rows.append([*cells, self._shift_cell(subject)])
        titles = [column.title for column in self._columns]
        return table(["Subject", *titles, "Onset shift, s"], rows)

    def parts(self) -> Iterator[Part]:
        """Yield the table, which is folded if it is long, and a plot of the onsets' shifts."""
        legend = _LEGEND
        if self._weighs_subjects:
            legend += _OVERALL_WEIGHT_LEGEND
        html = self._table() + tag("p", legend)
        n_subjects = len(self._cohort.subjects)
        if n_subjects > _MOST_UNFOLDED_ROWS:
            html = folded(f"A table of {n_subjects} subjects", html)
        yield html
        shifts = {subject: self._shifts_of(subject) for subject in sorted(self._shifts)}
        if any(shifts.values()):
            caption = (
                "The shift of the onsets that fits best, in each first-level fit with a clear "
                "response. The normal range is shaded, and shifts that drew a warning are red."
            )
            yield Picture("onsetShifts", caption, partial(subjects_shifts, shifts))
