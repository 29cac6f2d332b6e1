"""One run's timing, events and confounds."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.design.inputs.events import NO_EVENTS, Events, read_events
from nipype_reml.design.options import DesignOptions
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, counted

_LONGEST_TR = 60  # seconds; a larger one was given in milliseconds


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
class RunInputs:
    """``steady`` marks the volumes in the steady state, and ``kept`` those that are fitted.

    ``notes`` are for the user. The confounds add to them as their columns are read.
    """

    clock: Clock
    events: Events
    confounds: Confounds
    steady: Bools
    kept: Bools
    notes: list[str]


def read_inputs(
    name: str,
    clock: Clock,
    events_path: Path | None,
    confounds_path: Path | None,
    options: DesignOptions,
    notes: list[str],
) -> RunInputs:
    """Read the tables of the run that messages call ``name``, and decide what to censor."""
    events = read_events(events_path, notes) if events_path else NO_EVENTS
    if events_path:
        note_late_events(events_path.name, events.onsets, clock, notes)
    confounds = Confounds(confounds_path, clock.n_volumes, notes)
    steady = confounds.steady()
    kept = steady
    if options.fd_threshold is not None:
        displacement = confounds.with_gaps("framewise_displacement")
        if displacement is None:
            source = confounds_path or f"{name} has no confounds file, so it"
            option = options.spelled("fd_threshold")
            raise InputError(f"{source} has no framewise_displacement, which {option} needs")
        kept = steady & ~(displacement > options.fd_threshold)
    return RunInputs(clock, events, confounds, steady, kept, notes)


def note_late_events(source: str, onsets: Floats, clock: Clock, notes: list[str]) -> None:
    last = clock.times[-1]
    if late := int(np.count_nonzero(onsets > last + clock.tr)):
        notes.append(
            f"{source}: {counted(late, 'event')} begin after the run's last volume, at {last:g} s"
        )


def checked_tr(tr: float, name: str) -> float:
    """``name`` is what messages call it."""
    if not 0 < tr <= _LONGEST_TR:
        raise InputError(f"{name} is {tr}; it is in seconds")
    return float(tr)
