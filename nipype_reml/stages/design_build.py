"""DesignBuild: a design and its contrasts, from events and confounds or from ``session_info``."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nipype_reml.design.building import BuiltDesign, build_design, each_condition
from nipype_reml.design.columns import (
    Terms,
    common_tr,
)
from nipype_reml.design.conditions import condition_terms, session_terms
from nipype_reml.design.contrasts import NamedContrast, parse_contrasts, require_distinct_names
from nipype_reml.design.drift import Drift
from nipype_reml.design.factors import cells_in, event_conditions, factorial_contrasts
from nipype_reml.design.inputs.runs import (
    Clock,
    checked_tr,
    clock_of,
    description_above,
    note_event_times,
    read_inputs,
    sidecar_of,
)
from nipype_reml.design.inputs.sessions import Session, parse_sessions
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.design.responses import Response
from nipype_reml.engine.arguments.numbers import real_number
from nipype_reml.engine.arrays import Floats
from nipype_reml.engine.glm.collinearity import warn_of_collinearity
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, about, counted, listed, log
from nipype_reml.io.files import exists
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.labels import lookalike_notes, safe_labels
from nipype_reml.io.sources import parse_sources
from nipype_reml.io.text.design_table import write_design_table
from nipype_reml.io.text.xmat import write_xmat
from nipype_reml.options.fit import options_for
from nipype_reml.options.study import DesignOptions
from nipype_reml.stages.bold_prep import unsteady_text
from nipype_reml.stages.cache.tracking import file_names
from nipype_reml.stages.definition.stage import (
    Input,
    PathLike,
    Stage,
    Written,
    declared_inputs,
    files_input,
    output_folder,
    value_input,
)
from nipype_reml.stages.products.contrast_tests import GLT_PREFIX

# These options are about the events and confounds tables, which session_info replaces.
_TABLE_OPTIONS = ("modulators", "condition_column", "factors", "confounds", "fd_threshold")


class _Timing(NamedTuple):
    """The TR and start time that the user gave, in seconds. None leaves one to the sidecars."""

    tr: float | None
    start: float | None

    def clock(self, image: str, n_volumes: int, notes: list[str]) -> Clock:
        return clock_of(image, n_volumes, self.tr, self.start, notes)


class _Runs(NamedTuple):
    """The terms and drift of a design, and each run's first volume.

    One of Nipype's sessions may hold several runs.
    """

    terms: Terms
    drift: Drift
    starts: list[int]


def _run_names(bold: Any) -> list[str]:
    return [str(source) for source in parse_sources(file_names(bold, "bold"))]


def _run_labels(count: int) -> list[str]:
    return [f"run-{number}" for number in range(1, count + 1)]


def _one_for_each(files: Any, name: str, n_runs: int) -> Sequence[Path | None]:
    names = file_names(files, name)
    if names and len(names) != n_runs:
        raise InputError(
            f"{name} has {counted(len(names), 'file')}, but bold has {counted(n_runs, 'run')}"
        )
    if not names:
        return [None] * n_runs
    return [Path(path) for path in names]


def _from_tables(
    bold: Any,
    events: Any,
    confounds: Any,
    timing: _Timing,
    options: DesignOptions,
    notes: list[str],
) -> _Runs:
    names = _run_names(bold)
    if not (names and events):
        raise InputError("give bold and events, or session_info")
    event_files = _one_for_each(events, "events", len(names))
    confound_files = _one_for_each(confounds, "confounds", len(names))
    runs = []
    for name, event_file, confound_file in zip(names, event_files, confound_files, strict=True):
        clock = timing.clock(name, len(open_dataset(name)), notes)
        runs.append(read_inputs(name, clock, event_file, confound_file, options, notes))
    name_check = NameCheck()
    for run in runs:
        conditions = event_conditions(run.events, options, [])
        name_check.labels("the conditions", conditions, run.events.path)
    terms = condition_terms(runs, _run_labels(len(runs)), options, name_check, notes)
    notes += name_check.check()
    drift = Drift(options.drift, options.high_pass)
    return _Runs(terms, drift, list(open_dataset(names).part_starts))


def _session_drift(sessions: Sequence[Session], options: DesignOptions, notes: list[str]) -> Drift:
    cutoffs = sorted({session.cutoff for session in sessions if session.cutoff})
    if options.given & {"drift", "high_pass"} or not cutoffs:
        if cutoffs:
            notes.append(
                "the high-pass cutoff (hpf) in session_info has no effect, because drift or "
                "high_pass is given"
            )
        return Drift(options.drift, options.high_pass)
    if len(cutoffs) > 1:
        raise InputError(
            f"the sessions have different high-pass cutoffs (hpf): {listed(cutoffs)}. Choose "
            "one with high_pass"
        )
    cutoff_seconds = cutoffs[0]
    kind = "none" if math.isinf(cutoff_seconds) else "cosine"
    return Drift(kind, 1 / cutoff_seconds)


def _from_sessions(
    bold: Any, session_info: Any, timing: _Timing, options: DesignOptions, notes: list[str]
) -> _Runs:
    unusable = [options.spelled(name) for name in _TABLE_OPTIONS if name in options.given]
    if unusable:
        raise InputError(f"{listed(unusable)} cannot be used with session_info")
    shift = options.shift_onsets or 0
    sessions = [session.shifted(shift) for session in parse_sessions(session_info)]
    runs = []
    starts: list[int] = []
    n_volumes = 0
    for session, label in zip(sessions, _run_labels(len(sessions)), strict=True):
        scans = open_dataset(session.scans)
        starts += [n_volumes + start for start in scans.run_starts]
        n_volumes += len(scans)
        clock = timing.clock(session.scans[0], len(scans), notes)
        runs.append(read_inputs(scans.name, clock, None, None, options, notes))
        for condition in session.conditions:
            source = f"{label}: {condition.name}"
            note_event_times(source, condition.onsets, condition.durations, clock, notes)
    if bold:
        data = open_dataset(_run_names(bold))
        if [*data.run_starts, len(data)] != [*starts, n_volumes]:
            raise InputError(
                f"{data.name} differs from the scans of session_info in the number of runs or in "
                "their lengths"
            )
    names: list[str] = []
    for session in sessions:
        names += [condition.name for condition in session.conditions]
    notes += lookalike_notes(dict.fromkeys(names, ""), "the conditions")
    terms = session_terms(runs, sessions, Response.named(options.hrf))
    return _Runs(terms, _session_drift(sessions, options, notes), starts)


def _design(runs: _Runs, notes: list[str]) -> tuple[BuiltDesign, Design]:
    """The design, and its matrix with the first volume of every run marked."""
    common_tr([run.contents for run in runs.terms.runs], "Fit them separately")
    labels = _run_labels(len(runs.terms.runs))
    built = build_design(runs.terms, runs.drift, labels, notes, drops_thin_runs=False)
    design = built.named.design
    timeline = replace(design.timeline, run_starts=np.array(runs.starts))
    return built, replace(design, timeline=timeline)


def _contrasts(
    asked: Any, built: BuiltDesign, options: DesignOptions
) -> tuple[list[NamedContrast], dict[str, Floats]]:
    """The contrasts, and their weights by name.

    They are the effects of any factors, and then those ``asked`` for, or else each condition.
    """
    conditions = built.terms.conditions
    columns = set(built.named.columns)
    if asked:
        contrasts = parse_contrasts(asked, conditions | columns)
    else:
        contrasts = each_condition(conditions & columns)
    if options.factors:
        cells: set[Any] = set()
        for run in built.terms.runs:
            cells.update(cells_in(run.contents.events, options))
        with about("factors"):
            contrasts = [*factorial_contrasts(options.factors, cells), *contrasts]
            require_distinct_names(contrasts)
    weights, refusals = built.estimable(contrasts)
    for name, reason in refusals.items():
        if asked:
            raise InputError(f"contrast {name!r}: {reason}")
        log.warning("%r is not tested: %s", name, reason)
    if not weights:
        raise InputError("no condition has a response within the runs, and no contrast is given")
    return [contrast for contrast in contrasts if contrast.name in weights], weights


def design_build(
    bold: Any = (),
    events: Any = (),
    confounds: Any = (),
    session_info: Any = None,
    contrasts: Any = None,
    tr: float | None = None,
    start_time: float | None = None,
    *,
    out_dir: PathLike = ".",
    **choices: Any,
) -> Written:
    """Build a design and its contrasts. ``choices`` are the fields of `DesignOptions`."""
    options: DesignOptions = DesignOptions.take_from(choices)
    options_for(STAGE.name, (), choices)  # refuses any that are left
    Response.named(options.hrf)  # refuses an unknown one before any file is read
    if tr is not None:
        tr = checked_tr(real_number(tr, "tr"), "tr")
    if start_time is not None:
        start_time = real_number(start_time, "start_time")
    timing = _Timing(tr, start_time)
    notes: list[str] = []
    if session_info is None:
        runs = _from_tables(bold, events, confounds, timing, options, notes)
    elif events or confounds:
        raise InputError("session_info cannot be used together with events or confounds")
    else:
        runs = _from_sessions(bold, session_info, timing, options, notes)
    built, design = _design(runs, notes)
    for note in dict.fromkeys(notes):
        log.warning("%s", note)

    tested, weights = _contrasts(contrasts, built, options)
    warn_of_collinearity(design, weights)
    labels = safe_labels(contrast.name for contrast in tested)
    glts = [Glt(GLT_PREFIX + labels[name], rows) for name, rows in weights.items()]
    tests = [contrast._asdict() | {"label": labels[contrast.name]} for contrast in tested]
    with output_folder(out_dir) as folder:
        folder.file("matrix", "design.xmat.1D", write_xmat, design, glts)
        folder.file("table", "design.tsv", write_design_table, design)
        folder.text("tests", "contrasts.json", json.dumps({"contrasts": tests}, indent=1))
        folder.text("unsteady", "unsteady.txt", unsteady_text(built.unsteady))
    return folder.written


def _implied_files(inputs: Mapping[str, Any]) -> tuple[str, ...]:
    """The sidecars of the images and of the confounds, and the description of their dataset."""
    data_files = [*inputs.get("bold", ()), *inputs.get("confounds", ())]
    with suppress(InputError):  # the stage reports it
        for session in parse_sessions(inputs.get("session_info")):
            data_files += session.scans
    sidecars = [sidecar_of(name) for name in data_files]
    descriptions = [description_above(name) for name in data_files]
    existing = [str(path) for path in (*sidecars, *descriptions) if path and exists(path)]
    return tuple(dict.fromkeys(existing))


_DESCRIPTION = """
Build a design matrix and its contrasts from events and confounds, as the BIDS app does.

Give ``bold``, ``events`` and optionally ``confounds``, each with a file for each run. Or give
Nipype's ``session_info``, with times in seconds. The runs share the conditions' regressors, and
each has its own constant, drift regressors and confounds. Only the headers of the images are read.
See docs/bids.md for the design, and docs/pipelines.md for ``session_info``.
"""

_EXAMPLE = """
>>> from nipype_reml.{package} import DesignBuild
>>> from nipype_reml.simulate import write_bids
>>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
>>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
>>> events = sorted(Path("study").rglob("*_events.tsv"))
>>> build = DesignBuild(bold=bold, events=events, tr=2, contrasts=["d=face - house"])
>>> Path(run(build).table).read_text().split()[:3]
['face', 'house', 'constant']
"""

STAGE = Stage(
    "DesignBuild",
    design_build,
    ("bold",),
    outputs={
        "matrix": (
            "The design matrix with its contrasts, as an `.xmat.1D` file for `DesignLoad` or "
            "`remlfit -matrix`."
        ),
        "table": ("The design matrix as a TSV file with a header."),
        "tests": ("The names and weights of the contrasts, as a JSON file for `ContrastMaps`."),
        "unsteady": ("A text file of the non-steady-state volumes, for `BoldPrep`."),
    },
    own_inputs=[
        files_input(
            "events",
            "Each run's events file, with the columns `onset`, `duration` and `trial_type`.",
        ),
        files_input("confounds", "Each run's table of confounds, as fMRIPrep writes it."),
        Input(
            "session_info",
            "sessions",
            "The output of Nipype's `SpecifyModel`, in place of `events` and `confounds`.",
        ),
        value_input(
            "contrasts",
            "list",
            "The contrasts to test. Each is written as `'name=face - house'`, or as Nipype's T or "
            "F tuple. By default each condition is tested against the baseline.",
        ),
        value_input(
            "tr",
            "float",
            "The repetition time in seconds. The default is the RepetitionTime in the JSON "
            "sidecar beside each run.",
        ),
        value_input(
            "start_time",
            "float",
            "The time of the first volume in seconds, such as the reference time of slice timing "
            "correction. The default is the sidecar's StartTime, or else 0.",
        ),
        *declared_inputs(DesignOptions),
    ],
    implied=_implied_files,
    description=_DESCRIPTION,
    example=_EXAMPLE,
)
