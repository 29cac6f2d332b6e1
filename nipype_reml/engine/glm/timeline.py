"""Which volume, and which run, each row of the design belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nipype_reml import limits
from nipype_reml.engine.arrays import Ints, groups
from nipype_reml.errors import InputError, listed


@dataclass(frozen=True, eq=False)
class Timeline:
    """Row i is volume ``kept[i]`` of ``n_volumes``; a run begins at each of ``run_starts``."""

    n_volumes: int
    kept: Ints
    run_starts: Ints

    def __post_init__(self) -> None:
        limits.require_within(self.n_volumes, limits.VOLUMES, "volumes")
        for what, volumes in (("kept volumes", self.kept), ("run starts", self.run_starts)):
            if not len(volumes):
                raise InputError(f"there are no {what}")
            if volumes.min() < 0 or volumes.max() >= self.n_volumes:
                raise InputError(
                    f"the {what} span {volumes.min()}..{volumes.max()}, "
                    f"but the volumes are numbered 0..{self.n_volumes - 1}"
                )
            if (backward := np.flatnonzero(np.diff(volumes) <= 0)).size:
                pair = volumes[backward[0] : backward[0] + 2].tolist()
                raise InputError(f"the {what} must increase, but include {listed(pair)}")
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
        """Volumes in each run, censored ones included."""
        return np.diff(self.run_starts, append=self.n_volumes)

    @cached_property
    def run_layouts(self) -> list[tuple[int, Ints]]:
        """For each run with a kept volume: its first row, and at each volume from its first kept
        one to its last, the row counted from there, or −1.
        """
        layouts = []
        for rows in groups(self.runs):
            times = self.kept[rows] - self.kept[rows[0]]
            places = np.full(times[-1] + 1, -1, np.int64)
            places[times] = rows - rows[0]
            layouts.append((int(rows[0]), places))
        return layouts

    def clock(self, gap: int) -> Ints:
        """The time of each row, on a clock that puts different runs more than ``gap`` apart.

        >>> Timeline(6, np.array([0, 2, 3, 5]), np.array([0, 3])).clock(10).tolist()
        [0, 2, 13, 15]
        """
        return (self.kept + gap * self.runs).astype(np.int64)
