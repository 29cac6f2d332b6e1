"""The regression design: its columns, their names, and the volumes its rows stand for."""

import hashlib
import re
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.basis import Basis, basis_of
from nipype_reml.engine.glm.slicewise import SlicewiseBasis
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.engine.stats.information import LEAST_COVERAGE, least_dof
from nipype_reml.errors import InputError, counted, listed, log

_ROWS_AT_ONCE = 256
_BRIEF = 0.1  # a column that is nonzero in a smaller share of the rows is brief
# Names that nilearn and fMRIPrep give to columns of no interest.
BASELINE_NAME = re.compile(
    r"constant|intercept|\(intercept\)|drift_?\d+|cosine_?\d+|reg\d+"
    r"|(?:trans|rot)_[xyz].*"
    r"|(?:csf|white_matter|csf_wm|global_signal)(?:_derivative1)?(?:_power2)?"
    r"|framewise_displacement|(?:std_)?dvars|[atcw]_comp_cor_?\d+"
    r"|(?:motion_outlier|non_steady_state_outlier|aroma_motion)_?\d+",
    re.I,
)


class Stimulus(NamedTuple):
    """A named range of columns, ``first`` to ``last`` inclusive."""

    name: str
    first: int
    last: int

    @property
    def columns(self) -> range:
        return range(self.first, self.last + 1)


class StimulusResponse(NamedTuple):
    """How 3dDeconvolve made the columns ``first`` to ``last`` of its stimulus ``number``.

    ``option`` is the flag, such as -stim_times, and ``formula`` the response model. ``is_rescaled``
    says that -basis_normall may have changed the formula's functions.
    """

    number: int
    name: str
    option: str
    formula: str
    first: int
    last: int
    is_rescaled: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """The design matrix X of the model y = Xβ + ε.

    Attributes
    ----------
    matrix : ndarray, shape (rows, columns)
        The columns that all voxels share, with one row for each kept volume.
    timeline : Timeline
        The volume and the run of each row.
    labels : tuple of str
        The names of the columns of ``matrix`` and then of ``slice_columns``; or empty.
    stimuli : tuple of Stimulus
        The columns of interest. The others are the baseline.
    tr : float or None
        Seconds between volumes.
    n_added : int
        How many of the last columns of ``matrix`` were added to those of the matrix file.
    slice_columns : ndarray, shape (slices, rows, k), or None
        Columns that follow those of ``matrix``, and differ from slice to slice.
    responses : tuple of StimulusResponse
        What the matrix file says of how the stimuli's columns were made. The fit does not use it.
    """

    matrix: Floats
    timeline: Timeline
    labels: tuple[str, ...] = ()
    stimuli: tuple[Stimulus, ...] = ()
    tr: float | None = None
    n_added: int = 0
    slice_columns: Floats | None = None
    responses: tuple[StimulusResponse, ...] = ()

    def __post_init__(self) -> None:
        limits.require_within(self.n_columns, limits.COLUMNS, "columns")
        if len(self.matrix) != self.timeline.n_rows:
            raise InputError(
                f"the matrix has {len(self.matrix)} rows, "
                f"but {self.timeline.n_rows} volumes are kept"
            )
        if self.labels and len(self.labels) != self.n_columns:
            raise InputError(f"{len(self.labels)} labels are given for {self.n_columns} columns")
        if not np.isfinite(self.matrix).all():
            row, column = np.argwhere(~np.isfinite(self.matrix))[0]
            raise InputError(f"row {row + 1} of column {self.name_of(column)} is not a number")
        for stimulus in self.stimuli:
            if not 0 <= stimulus.first <= stimulus.last < self.matrix.shape[1]:
                raise InputError(
                    f"stimulus {stimulus.name!r} has columns {stimulus.first}..{stimulus.last}, "
                    f"but the matrix has 0..{self.matrix.shape[1] - 1}"
                )

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone. A copy computes its cached bases again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def n_columns(self) -> int:
        """The number of columns, slice-wise ones included."""
        if self.slice_columns is None:
            return self.matrix.shape[1]
        return self.matrix.shape[1] + self.slice_columns.shape[2]

    @property
    def n_slices(self) -> int:
        """The number of different matrices: 1, unless there are slice-wise columns."""
        return 1 if self.slice_columns is None else len(self.slice_columns)

    @property
    def stimulus_columns(self) -> list[int]:
        return [column for stimulus in self.stimuli for column in stimulus.columns]

    def name_of(self, column: int) -> str:
        """The column's label, or its number if there are no labels."""
        return self.labels[column] if self.labels else f"#{column}"

    def matrix_for(self, slice_index: int) -> Floats:
        """The whole design matrix of one slice, rows × ``n_columns``."""
        if self.slice_columns is None:
            return self.matrix
        return np.hstack([self.matrix, self.slice_columns[slice_index]])

    @cached_property
    def bases(self) -> list[Basis]:
        """The basis of each slice's matrix."""
        if not self.matrix.any():
            raise InputError("all the columns of the design matrix are zero")
        runs = self.timeline.runs
        return [basis_of(self.matrix_for(index), runs) for index in range(self.n_slices)]

    @cached_property
    def slicewise(self) -> SlicewiseBasis | None:
        """The slices' designs, split into shared and added columns. None if there is one design."""
        if self.n_slices == 1:
            return None
        return SlicewiseBasis(self.matrix, self.bases, self.timeline.runs)

    @property
    def dof(self) -> int:
        """The residual degrees of freedom, rows less rank; the smallest, if slices differ."""
        return min(basis.dof for basis in self.bases)

    @cached_property
    def zero_columns(self) -> Bools:
        """Whether each column is zero in every slice."""
        return np.all([basis.norms == 0 for basis in self.bases], axis=0)

    @cached_property
    def variation(self) -> Floats:
        """Each column's sum of squares about its mean in each run, in the first slice."""
        first_rows = np.flatnonzero(np.diff(self.timeline.runs)) + 1
        runs = np.split(self.matrix_for(0), first_rows)
        return np.sum([len(run) * run.var(axis=0) for run in runs], axis=0)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the numbers and the timeline. Labels change neither it nor the fit."""
        return _digest(self.timeline, self.matrix, self.slice_columns)

    @cached_property
    def matrix_fingerprint(self) -> str:
        """The fingerprint of the matrix file's columns alone, which its GLTs refer to."""
        n_from_file = self.matrix.shape[1] - self.n_added
        return _digest(self.timeline, self.matrix[:, :n_from_file], None)


def _digest(timeline: Timeline, matrix: Floats, slice_columns: Floats | None) -> str:
    digest = hashlib.sha256()
    for part in (timeline.n_volumes, timeline.kept, timeline.run_starts, matrix, slice_columns):
        if part is not None:
            digest.update(repr(np.shape(part)).encode())
            rows = np.atleast_1d(part)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                some_rows = np.asarray(rows[start : start + _ROWS_AT_ONCE], "<f8")
                digest.update((some_rows + 0.0).tobytes())  # the sum makes −0 and 0 alike
    return digest.hexdigest()[:16]


def _flagged_names(design: Design, flags: list[Bools]) -> str:
    """List the columns that ``flags`` (slices × columns) marks, and their slices unless all."""
    names = []
    for column, by_slice in enumerate(np.transpose(flags)):
        if by_slice.all():
            names.append(design.name_of(column))
        elif by_slice.any():
            slices = listed(np.flatnonzero(by_slice).tolist(), 4)
            names.append(f"{design.name_of(column)} (slice {slices})")
    return listed(names, 40)


def _barely_recorded_columns(design: Design) -> list[str]:
    """The names of brief stimulus columns that hold almost no response at the kept volumes.

    A matrix does not say how large one event's response is, so the median peak of the stimulus
    columns stands for it.
    """
    stimuli = design.matrix[:, design.stimulus_columns]
    if stimuli.shape[1] < 2:
        return []
    peaks = np.sort((stimuli**2).max(axis=0))
    energies = (stimuli**2).sum(axis=0)
    is_faint = (energies > 0) & (energies < LEAST_COVERAGE * peaks[len(peaks) // 2])
    is_brief = np.count_nonzero(stimuli, axis=0) < _BRIEF * len(stimuli)  # or it has small units
    return [design.name_of(design.stimulus_columns[k]) for k in np.flatnonzero(is_faint & is_brief)]


def check_design(design: Design, force: bool, force_option: str = "-GOFORIT") -> None:
    """Refuse a design that leaves no degrees of freedom, or that is singular. Warn of a thin one.

    Parameters
    ----------
    design : Design
    force : bool
        Only warn of all-zero and collinear columns.
    force_option : str
        How the user sets ``force``, for the message.
    """
    n_rows = design.timeline.n_rows
    if design.dof < 1 or (n_rows <= design.n_columns and not force):
        raise InputError(
            f"{counted(design.n_columns, 'column')} leave no degrees of freedom "
            f"in {counted(n_rows, 'kept volume')}"
        )
    zero_names = _flagged_names(design, [basis.norms == 0 for basis in design.bases])
    collinear_names = _flagged_names(design, [basis.collinear for basis in design.bases])
    faults = []
    if zero_names:
        faults.append(f"these columns are all zero at the kept volumes: {zero_names}")
    if collinear_names:
        faults.append(f"these columns are collinear: {collinear_names}")
    if faults and not force:
        raise InputError(f"{'; '.join(faults)}. Correct the design, or fit it with {force_option}")
    for fault in faults:
        log.warning("%s", fault)
    if design.dof < least_dof(design.timeline.n_volumes):
        log.warning(
            "the design leaves too few degrees of freedom (%d) to estimate the noise. "
            "Its variances are unreliable, "
            "so do not use them as weights to combine this fit with others",
            design.dof,
        )
    if faint := _barely_recorded_columns(design):
        log.warning(
            "the response of these regressors falls almost wholly outside the kept volumes, "
            "so their betas are mostly noise and can be huge: %s",
            listed(faint, 40),
        )
