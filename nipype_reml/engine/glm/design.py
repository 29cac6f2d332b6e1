"""The regression design: its columns, their names, and the volumes its rows stand for."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.basis import Basis, basis_of
from nipype_reml.engine.glm.timeline import Timeline
from nipype_reml.errors import InputError, counted, listed, log


class Stimulus(NamedTuple):
    """A named range of columns, ``first`` to ``last`` inclusive."""

    name: str
    first: int
    last: int

    @property
    def columns(self) -> range:
        return range(self.first, self.last + 1)


@dataclass(frozen=True, eq=False)
class Design:
    """``matrix`` has one row for each kept volume; its last ``n_added`` columns came on top of
    the matrix file's. ``slice_columns`` (slices × rows × k) follow them, and differ by slice.
    ``labels`` name all these columns, or are empty.
    """

    matrix: Floats
    timeline: Timeline
    labels: tuple[str, ...] = ()
    stimuli: tuple[Stimulus, ...] = ()
    tr: float | None = None
    n_added: int = 0
    slice_columns: Floats | None = None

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

    @property
    def n_columns(self) -> int:
        sliced = 0 if self.slice_columns is None else self.slice_columns.shape[2]
        return self.matrix.shape[1] + sliced

    @property
    def n_slices(self) -> int:
        """How many different matrices there are."""
        return 1 if self.slice_columns is None else len(self.slice_columns)

    @property
    def stimulus_columns(self) -> list[int]:
        return [column for stimulus in self.stimuli for column in stimulus.columns]

    def name_of(self, column: int) -> str:
        return self.labels[column] if self.labels else f"#{column}"

    def matrix_for(self, slice_index: int) -> Floats:
        if self.slice_columns is None:
            return self.matrix
        return np.hstack([self.matrix, self.slice_columns[slice_index]])

    @cached_property
    def bases(self) -> list[Basis]:
        """One for each slice."""
        if not self.matrix.any():
            raise InputError("the design has no column that differs from zero")
        return [basis_of(self.matrix_for(k), self.timeline.runs) for k in range(self.n_slices)]

    @property
    def dof(self) -> int:
        """Rows less rank; the smallest, if slices differ."""
        return min(basis.dof for basis in self.bases)

    @cached_property
    def zero_columns(self) -> Bools:
        """Columns that are zero in every slice."""
        return np.all([basis.norms == 0 for basis in self.bases], axis=0)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for designs that give equal fits, whatever their labels."""
        return _digest(self.timeline, self.matrix, self.slice_columns)

    @cached_property
    def matrix_fingerprint(self) -> str:
        """The fingerprint without added columns: what a matrix file's GLTs refer to."""
        return _digest(self.timeline, self.matrix[:, : self.matrix.shape[1] - self.n_added], None)


def _digest(timeline: Timeline, matrix: Floats, slice_columns: Floats | None) -> str:
    digest = hashlib.sha256()
    for part in (timeline.n_volumes, timeline.kept, timeline.run_starts, matrix, slice_columns):
        if part is not None:
            values = np.asarray(part, "<f8") + 0.0  # makes −0 and 0 alike
            digest.update(repr(values.shape).encode() + values.tobytes())
    return digest.hexdigest()[:16]


def _columns_where(design: Design, flags: list[Bools]) -> str:
    """Name the flagged columns, with their slices if they are not flagged in all."""
    names = []
    for column, by_slice in enumerate(np.transpose(flags)):
        if by_slice.any():
            where = f" (slice {listed(np.flatnonzero(by_slice).tolist(), 4)})"
            names.append(design.name_of(column) + ("" if by_slice.all() else where))
    return listed(names, 40)


def check_design(design: Design, force: bool, force_option: str = "-GOFORIT") -> None:
    """Refuse a design that leaves no residual, and a singular one unless ``force`` is set."""
    rows, columns = design.timeline.n_rows, design.n_columns
    if design.dof < 1 or (rows <= columns and not force):
        raise InputError(
            f"{counted(columns, 'column')} leave no degrees of freedom "
            f"in {counted(rows, 'kept volume')}"
        )
    faults = []
    if zero := _columns_where(design, [basis.norms == 0 for basis in design.bases]):
        faults.append(f"these columns are all zero at the kept volumes: {zero}")
    if collinear := _columns_where(design, [basis.collinear for basis in design.bases]):
        faults.append(f"these columns are collinear: {collinear}")
    if faults and not force:
        raise InputError(f"{'; '.join(faults)}. Correct the design, or fit it with {force_option}")
    for fault in faults:
        log.warning("%s", fault)
