"""Which volume, and which run, each row of the design belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Ints, groups
from nipype_reml.errors import InputError, listed


def _check_volume_numbers(volumes: Ints, n_volumes: int, description: str) -> None:
    """Refuse a list that is empty, out of range or not increasing."""
    if not len(volumes):
        raise InputError(f"there are no {description}")
    if volumes.min() < 0 or volumes.max() >= n_volumes:
        raise InputError(
            f"the {description} span {volumes.min()}..{volumes.max()}, "
            f"but the volumes are numbered 0..{n_volumes - 1}"
        )
    out_of_order = np.flatnonzero(np.diff(volumes) <= 0)
    if out_of_order.size:
        first = out_of_order[0]
        pair = volumes[first : first + 2].tolist()
        raise InputError(f"the {description} must increase, but include {listed(pair)}")


@dataclass(frozen=True, eq=False)
class Timeline:
    """The runs of a time series, and the volumes that censoring has kept.

    Attributes
    ----------
    n_volumes : int
        In all runs together, censored volumes included.
    kept : ndarray of int, shape (rows,)
        The volume that each row of the design stands for, in rising order.
    run_starts : ndarray of int, shape (runs,)
        The first volume of each run, from 0.
    """

    n_volumes: int
    kept: Ints
    run_starts: Ints

    def __post_init__(self) -> None:
        limits.require_within(self.n_volumes, limits.VOLUMES, "volumes")
        _check_volume_numbers(self.kept, self.n_volumes, "kept volumes")
        _check_volume_numbers(self.run_starts, self.n_volumes, "run starts")
        if self.run_starts[0] != 0:
            raise InputError(f"the first run must start at volume 0, not {self.run_starts[0]}")

    @classmethod
    def unbroken(cls, n_volumes: int) -> "Timeline":
        """One run with nothing censored."""
        limits.require_within(n_volumes, limits.VOLUMES, "volumes")
        return cls(n_volumes, np.arange(n_volumes), np.zeros(1, int))

    @property
    def n_rows(self) -> int:
        return len(self.kept)

    @cached_property
    def runs(self) -> Ints:
        """The run of each row."""
        return np.searchsorted(self.run_starts, self.kept, side="right") - 1

    @cached_property
    def run_lengths(self) -> Ints:
        """The number of volumes in each run, censored ones included."""
        return np.diff(self.run_starts, append=self.n_volumes)

    @cached_property
    def run_layouts(self) -> list[tuple[int, Ints]]:
        """For each run that has a kept volume: its first row, and the row at each time.

        Times go from the run's first kept volume to its last. Rows are counted from the run's
        first row, and a censored volume has −1.

        >>> Timeline(7, np.array([0, 1, 4, 6]), np.array([0, 3])).run_layouts
        [(0, array([0, 1])), (2, array([ 0, -1,  1]))]
        """
        layouts = []
        for rows in groups(self.runs):
            first_row = int(rows[0])
            times = self.kept[rows] - self.kept[first_row]
            row_at_time = np.full(times[-1] + 1, -1, np.int64)
            row_at_time[times] = rows - first_row
            layouts.append((first_row, row_at_time))
        return layouts

    def clock(self, gap: int) -> Ints:
        """The time of each row in volumes, with different runs put more than ``gap`` apart.

        So two rows whose times differ by at most ``gap`` are in the same run.

        >>> Timeline(6, np.array([0, 2, 3, 5]), np.array([0, 3])).clock(10).tolist()
        [0, 2, 13, 15]
        """
        return (self.kept + gap * self.runs).astype(np.int64)
