"""One run's timing, events and confounds."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.design.inputs.events import NO_EVENTS, Events, read_events
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.errors import InputError, counted, excerpt
from nipype_reml.io.files import exists
from nipype_reml.io.sources import parse_source
from nipype_reml.io.text.decoding import read_json
from nipype_reml.options.study import DesignOptions

# Looks up a field of a run's metadata, given its name, its types, and those types in words.
TypedField = Callable[[str, tuple[type, ...], str], Any]

DESCRIPTION = "dataset_description.json"
SAME_TR = 0.005  # TRs that differ by less than this fraction were rounded differently
_RECORDS_SLICE_TIMING = (20, 2, 4)  # the first fMRIPrep that records slice-timing correction
_LONGEST_TR = 60  # seconds; a larger one was given in milliseconds
_BRIEFEST_MILLISECONDS = 16  # one frame of a screen
_OVERRUN = 1.5  # times the run's length. A run that was cut short may not outlast its last block
_MOST_OVERLAP = 3  # long events at once, on average. Blocks may lie within other blocks


@dataclass(frozen=True)
class Clock:
    """A run's timing: volume k is modelled at ``start + k * tr`` seconds, on the events' clock."""

    tr: float
    start: float
    n_volumes: int

    @cached_property
    def times(self) -> Floats:
        return self.start + self.tr * np.arange(self.n_volumes)

    @cached_property
    def edges(self) -> Floats:
        """Times (volumes + 1,) such that volume k was acquired between edges k and k + 1."""
        first = math.floor(self.start / self.tr + 1e-6)
        return self.tr * np.arange(first, first + self.n_volumes + 1)


@dataclass(frozen=True, eq=False)
class RunInputs:
    """All that a design needs of one run.

    ``steady`` and ``kept`` are masks (volumes,) of the steady-state volumes and of those that are
    fitted. ``notes`` are warnings for the user. The confounds add to them as their columns are
    read.
    """

    clock: Clock
    events: Events
    confounds: Confounds
    steady: Bools
    kept: Bools
    notes: list[str]


def _steady_volumes(confounds: Confounds, options: DesignOptions, notes: list[str]) -> Bools:
    """A mask of the steady-state volumes. As in fMRIPrep, ``dummy_scans`` overrides detection."""
    marked = confounds.steady()
    if options.dummy_scans is None:
        return marked
    steady = np.arange(len(marked)) >= options.dummy_scans
    n_fitted = int(np.count_nonzero(steady & ~marked))
    if n_fitted:
        notes.append(
            f"{options.spelled('dummy_scans')} keeps {counted(n_fitted, 'volume')} that the "
            "confounds mark as non-steady-state"
        )
    return steady


def censoring(
    name: str, confounds: Confounds, options: DesignOptions, notes: list[str]
) -> tuple[Bools, Bools]:
    """Masks of the steady-state volumes and of those that are fitted, in the run ``name``."""
    steady = _steady_volumes(confounds, options, notes)
    if options.fd_threshold is None:
        return steady, steady
    displacement = confounds.needed_displacement(name, options.spelled("fd_threshold"))
    return steady, steady & ~(displacement > options.fd_threshold)


def read_inputs(
    name: str,
    clock: Clock,
    events_path: Path | None,
    confounds_path: Path | None,
    options: DesignOptions,
    notes: list[str],
    extra_confounds: Sequence[Path] = (),
) -> RunInputs:
    """Read the tables of the run that messages call ``name``, and decide what to censor."""
    events = read_events(events_path, notes) if events_path else NO_EVENTS
    if options.shift_onsets:
        events = replace(events, onsets=events.onsets + options.shift_onsets)
    if events_path:
        note_event_times(events_path.name, events.onsets, events.durations, clock, notes)
    confounds = Confounds(confounds_path, clock.n_volumes, notes, extra_confounds)
    steady, kept = censoring(name, confounds, options, notes)
    return RunInputs(clock, events, confounds, steady, kept, notes)


def note_event_times(
    source: str, onsets: Floats, durations: Floats, clock: Clock, notes: list[str]
) -> None:
    """Warn of events that do not fit into the run, as when their times are in milliseconds."""
    length = clock.n_volumes * clock.tr
    long = durations[durations >= _BRIEFEST_MILLISECONDS]
    if (long > _OVERRUN * length).any() or long.sum() > _MOST_OVERLAP * length:
        notes.append(
            f"{source}: {counted(len(long), 'event')} of up to {long.max():g} s cannot fit into "
            f"a run of {length:g} s. Durations are read as seconds: are these milliseconds?"
        )
    last = clock.times[-1]
    n_late = int(np.count_nonzero(onsets > last + clock.tr))
    if n_late:
        notes.append(
            f"{source}: it has {counted(n_late, 'event')} with an onset after the run's last "
            f"volume, which is at {last:g} s"
        )


def checked_tr(tr: float, name: str) -> float:
    """Return the TR, or refuse one that cannot be in seconds. ``name`` is for the message."""
    if not 0 < tr <= _LONGEST_TR:
        raise InputError(
            f"{name} is {tr}, but the TR must be in seconds, above 0 and at most {_LONGEST_TR}"
        )
    return float(tr)


def old_fmriprep_version(description: Mapping[str, Any]) -> str | None:
    """The version of fMRIPrep that made a dataset, if it is too old to record slice timing.

    Such versions correct slice timing and do not say so. For any other dataset the result is None.

    >>> old_fmriprep_version({"GeneratedBy": [{"Name": "fMRIPrep", "Version": "20.2.1"}]})
    '20.2.1'
    """
    generated_by = description.get("GeneratedBy")
    makers = generated_by if isinstance(generated_by, list) else [generated_by]
    for maker in (*makers, description.get("PipelineDescription")):
        if isinstance(maker, dict) and str(maker.get("Name")).lower() == "fmriprep":
            version = re.match(r"v?([0-9]+)\.([0-9]+)\.([0-9]+)", str(maker.get("Version")))
            if version and (1,) < tuple(map(int, version.groups())) < _RECORDS_SLICE_TIMING:
                return version[0]
    return None


def start_time(
    field: TypedField, tr: float, description: Mapping[str, Any], remedy: str, notes: list[str]
) -> float:
    """The time, in seconds, at which the first volume is modelled, from the run's metadata.

    ``remedy`` is the option by which the user can state it.
    """
    start = field("StartTime", (int, float), "a number")
    if start is not None:
        return float(start)
    is_corrected = field("SliceTimingCorrected", (bool,), "true or false")
    if is_corrected is False:
        return 0.0
    slices = field("SliceTiming", (list,), "a list")
    if not (is_corrected or slices):
        return 0.0
    if not all(type(time) in (int, float) for time in slices or ()):
        raise InputError(f"SliceTiming must hold numbers, not {excerpt(str(slices))}")
    version = old_fmriprep_version(description)
    if not (is_corrected or version):
        notes.append(
            "no sidecar says whether slice timing was corrected, so the model is sampled at the "
            f"start of each volume's acquisition. If it was corrected, give {remedy}"
        )
        return 0.0
    middle = (min(slices) + max(slices)) / 2 if slices else tr / 2
    cause = "slice timing was corrected, but no StartTime is given"
    if not is_corrected:
        cause = f"fMRIPrep {version} corrects slice timing without recording it"
    notes.append(
        f"{cause}, so the reference time is taken to be the middle of the acquisition, "
        f"{middle:g} s. If that is wrong, give {remedy}"
    )
    return float(middle)


def sidecar_of(image: str) -> Path:
    """The JSON file that would lie beside an image."""
    path = Path(parse_source(image).name)
    stem = re.sub(r"(\.(func|dtseries))?\.\w+(\.gz|\.bz2)?$", "", path.name)
    return path.with_name(f"{stem}.json")


def description_above(image: str) -> Path | None:
    """The ``dataset_description.json`` of the BIDS dataset that an image lies in, if it does."""
    for folder in sidecar_of(image).absolute().parents:
        if folder.name.startswith("sub-"):
            return folder.parent / DESCRIPTION
    return None


def read_description(path: Path, notes: list[str]) -> dict[str, Any]:
    """Read ``dataset_description.json``. A fit can do without it, so damage only gives a note."""
    try:
        return read_json(path) if exists(path) else {}
    except InputError as error:
        notes.append(f"{error}. So it is not known which program preprocessed the data")
        return {}


def clock_of(
    image: str, n_volumes: int, tr: float | None, start: float | None, notes: list[str]
) -> Clock:
    """An image's timing. A ``tr`` or ``start`` of None comes from its sidecar, never its header."""
    path = sidecar_of(image)
    # If the sidecar is needed, `exists` refuses a link whose content was never fetched.
    is_needed = tr is None or start is None
    fields = read_json(path) if path.exists() or (is_needed and exists(path)) else {}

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
    if start is not None:
        return Clock(tr, start, n_volumes)
    description_path = description_above(image)
    description = read_description(description_path, notes) if description_path else {}
    start = start_time(field, tr, description, "start_time", notes)
    # Here there is no raw dataset to say whether the slices' times were known.
    version = old_fmriprep_version(description)
    if version and not fields.keys() & {"StartTime", "SliceTimingCorrected", "SliceTiming"}:
        notes.append(
            f"fMRIPrep {version} corrected slice timing if the raw data had SliceTiming, but did "
            f"not record it. If they had that field, give start_time, which is then about "
            f"{tr / 2:g} s"
        )
    return Clock(tr, start, n_volumes)
