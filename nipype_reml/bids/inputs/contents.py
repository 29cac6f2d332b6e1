"""All that a design needs from a run's files. Of its image, only the header is read."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nipype_reml.bids.inputs.confounds import Confounds
from nipype_reml.bids.inputs.events import NO_EVENTS, Events, read_events
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import counted
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space


@dataclass(frozen=True)
class Clock:
    """Volume k stands for the time ``start + k * tr``, on the clock of the events."""

    tr: float
    start: float
    n_volumes: int

    @cached_property
    def times(self) -> Floats:
        return self.start + self.tr * np.arange(self.n_volumes)

    @cached_property
    def edges(self) -> Floats:
        """Volume k was acquired between edges k and k + 1."""
        first = math.floor(self.start / self.tr + 1e-6)
        return self.tr * np.arange(first, first + self.n_volumes + 1)


@dataclass(frozen=True, eq=False)
class RunContents:
    """``kept`` marks the volumes that are fitted, and ``notes`` are for the user.

    One made from a table alone, to learn what names the study has, has no ``run``.
    """

    run: Run | None
    space: Space
    clock: Clock
    events: Events
    confounds: Confounds
    steady: Bools
    kept: Bools
    notes: list[str]


def read_run(run: Run, fd_threshold: float | None) -> RunContents:
    notes: list[str] = []
    image = open_dataset(run.bold)
    clock = Clock(*run.timing(notes), len(image))
    events_path = run.find_events(notes)
    events = read_events(events_path, notes) if events_path else NO_EVENTS
    late = int(np.count_nonzero(events.onsets > clock.times[-1] + clock.tr))
    if late and events_path:
        notes.append(
            f"{events_path.name}: {counted(late, 'event')} begin after the run's last "
            f"volume, at {clock.times[-1]:g} s"
        )
    confounds = Confounds(run.find_confounds(notes), len(image), notes)
    steady = confounds.steady()
    kept = steady & confounds.still(fd_threshold, run.bold.name)
    return RunContents(run, image.space, clock, events, confounds, steady, kept, notes)


def read_tables(events_path: Path | None, confounds_path: Path | None) -> RunContents:
    """A stand-in for a run that is not fitted. Its names are real, and its timing is not."""
    events = read_events(events_path, []) if events_path else NO_EVENTS
    confounds = Confounds(confounds_path, None if confounds_path else 10, [])
    clock = Clock(1.0, 0.0, confounds.n_volumes)
    everything = np.ones(clock.n_volumes, bool)
    nowhere = Space("table", (1, 1, 1))
    return RunContents(None, nowhere, clock, events, confounds, everything, everything, [])
