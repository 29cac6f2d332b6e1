"""One run's timing, events and confounds."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.design.inputs.events import NO_EVENTS, Events, read_events
from nipype_reml.design.options import DesignOptions
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, counted
from nipype_reml.io.sources import parse_source
from nipype_reml.io.text.decoding import read_json

# Looks up a field of a run's metadata, given its name, its types, and those types in words.
TypedField = Callable[[str, tuple[type, ...], str], Any]

SAME_TR = 0.005  # TRs that differ by less than this share were rounded differently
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


def start_time(field: TypedField, tr: float, notes: list[str]) -> float:
    """The time that the first volume stands for, by the run's BIDS metadata."""
    start = field("StartTime", (int, float), "a number")
    if start is None and field("SliceTimingCorrected", (bool,), "true or false"):
        slices = field("SliceTiming", (list,), "a list") or [0, tr]
        start = (min(slices) + max(slices)) / 2
        notes.append(
            "slice timing was corrected, but no StartTime is given: the middle "
            f"of the acquisition, {start:g} s, is assumed"
        )
    return float(start or 0)


def sidecar_of(image: str) -> Path:
    """The JSON file that would lie beside an image."""
    path = Path(parse_source(image).name)
    return path.with_name(
        re.sub(r"(\.(func|dtseries))?\.\w+(\.gz|\.bz2)?$", "", path.name) + ".json"
    )


def clock_of(
    image: str, n_volumes: int, tr: float | None, start: float | None, notes: list[str]
) -> Clock:
    """What is not given comes from the sidecar beside the image, and never from its header."""
    path = sidecar_of(image)
    fields = read_json(path) if path.exists() else {}

    def field(name: str, types: tuple[type, ...], expected: str) -> Any:
        if name in fields and type(fields[name]) not in types:
            raise InputError(f"{path}: {name} must be {expected}, not {fields[name]!r}")
        return fields.get(name)

    recorded = field("RepetitionTime", (int, float), "a number")
    if tr is None:
        if recorded is None:
            raise InputError(f"{image}: give tr, since no sidecar beside it has a RepetitionTime")
        tr = checked_tr(recorded, f"{path}: RepetitionTime")
    elif recorded is not None and not math.isclose(tr, recorded, rel_tol=SAME_TR):
        notes.append(f"tr is {tr:g} s, but {path.name} gives the RepetitionTime {recorded:g}")
    return Clock(tr, start_time(field, tr, notes) if start is None else start, n_volumes)
