"""All that a design needs from a run's files. Of its image, only the header is read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nipype_reml.bids.inputs.extra_confounds import find_extra_confounds
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.design.inputs.confounds import Confounds
from nipype_reml.design.inputs.events import NO_EVENTS, read_events
from nipype_reml.design.inputs.runs import Clock, RunInputs, read_inputs
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.options.study import Analysis


@dataclass(frozen=True, eq=False)
class RunContents(RunInputs):
    """A BIDS run's inputs and its grid. ``run`` is None in the stand-ins of `read_tables`."""

    run: Run | None
    space: Space


def read_run(run: Run, analysis: Analysis) -> RunContents:
    notes: list[str] = []
    image = open_dataset(run.bold)
    tr, start = run.timing(analysis.slice_time_ref, notes)
    clock = Clock(tr, start, len(image))
    events_path = run.find_events(notes)
    confounds_path = run.find_confounds(notes)
    extra_paths = find_extra_confounds(run, analysis.extra_confounds, notes)
    inputs = read_inputs(
        run.bold.name, clock, events_path, confounds_path, analysis, notes, extra_paths
    )
    return RunContents(**vars(inputs), run=run, space=image.space)


def read_tables(events_path: Path | None, confounds_path: Path | None) -> RunContents:
    """A stand-in for a run that is not fitted, which is read only for the names in its tables.

    Its timing and its grid are made up.
    """
    events = read_events(events_path, []) if events_path else NO_EVENTS
    confounds = Confounds(confounds_path, None if confounds_path else 10, [])
    clock = Clock(1.0, 0.0, confounds.n_volumes)
    all_volumes = np.ones(clock.n_volumes, bool)
    no_grid = Space("table", (1, 1, 1))
    return RunContents(clock, events, confounds, all_volumes, all_volumes, [], None, no_grid)
