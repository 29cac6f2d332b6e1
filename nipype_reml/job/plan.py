"""Everything that can be read and checked before the first voxel is."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from nipype_reml.engine.arrays import Bools
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design, check_design
from nipype_reml.engine.noise.baseline import NO_CONSTANT
from nipype_reml.errors import InputError, about, log, muted
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit, read_fit, require_same_design
from nipype_reml.job.destinations import Destination, check_destinations, destinations_of
from nipype_reml.job.ignored_outputs import effective_job, require_fit_suffices
from nipype_reml.job.request import STIMULUS_OUTPUTS, Job
from nipype_reml.stages.data.memory import MB, overhead, saved_record_bytes, workers_for
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.glt_stats import read_statmask, symbolic_glts
from nipype_reml.stages.products.stimulus_series import check_request, trial_columns

if TYPE_CHECKING:
    from nipype_reml.io.images.dataset import Dataset
    from nipype_reml.stages.data.bold import Inputs

_USETEMP_BYTES = 1024 * MB


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A job that has passed every check that needs no voxel of the data.

    Attributes
    ----------
    job : Job
        Without the options that have no effect, and the outputs that would be empty.
    earlier_glts : list of Glt
        The GLTs of the matrix file, or of the saved fit.
    added_glts : list of Glt
        The GLTs of -tcon, -fcon and -gltsym.
    statmask : bool array or None
        The mask of -STATmask, over the whole space.
    inputs : Inputs or None
        The opened datasets, if the job fits data.
    saved : MappedFit or None
        The saved fit, if the job has -fit in place of data.
    has_design_table : bool
        Whether the columns' names decided which of them are the baseline.
    """

    job: Job
    space: Space
    design: Design
    earlier_glts: list[Glt]
    added_glts: list[Glt]
    statmask: Bools | None
    destinations: list[Destination]
    inputs: "Inputs | None" = None
    saved: MappedFit | None = None
    has_design_table: bool = False

    def by_variant(self) -> dict[Variant, dict[str, Destination]]:
        """The fits to make, REML first, each with its destinations by their keys."""
        variants: dict[Variant, dict[str, Destination]] = {}
        for destination in sorted(self.destinations, key=lambda destination: destination.variant):
            by_product = variants.setdefault(destination.variant, {})
            by_product[destination.key] = destination
        return variants


def _plan_outputs(
    job: Job, space: Space, design: Design, earlier_glts: list[Glt], reference: str
) -> Plan:
    """Plan the contrasts and outputs. ``reference`` names the data or saved fit, for messages."""
    if job.nifti_view:
        space = space.with_default_view(job.nifti_view)
    job = effective_job(job, design, bool(earlier_glts))
    n_threads = workers_for(job.options).jobs
    if job.usetemp and job.options.maxmem is None:
        cap = max(_USETEMP_BYTES, 2 * overhead(design, space.size, space.size, n_threads))
        job = replace(job, options=replace(job.options, maxmem=cap))
    added_glts = symbolic_glts(job.options, design, earlier_glts)
    for flag, stimulus in job.stimulus_outputs:
        step = job.options.tr_times or design.tr or space.tr
        check_request(design, STIMULUS_OUTPUTS[flag][0], stimulus, step)
    destinations = destinations_of(job, space)
    check_destinations(job, destinations)
    statmask = read_statmask(job.options, space, reference)
    return Plan(job, space, design, earlier_glts, added_glts, statmask, destinations)


def _plan_from_saved_fit(job: Job, path: str) -> Plan:
    require_fit_suffices(job)
    saved = read_fit(path, saved_record_bytes(job.options))
    if saved.ignored.lacks_constant:
        log.warning("%s: %s", path, NO_CONSTANT)
    design = saved.fit.design
    glts = list(saved.glts)
    space = saved.space
    if job.options.matrix:
        from nipype_reml.stages.design_load import matrix_file, read_matrix

        # The matrix only supplies GLTs and formulas: its columns must be those of the fit.
        matrix_design, glts = read_matrix(job.options.matrix)
        with about(path):
            require_same_design(
                design.matrix_fingerprint, matrix_design.fingerprint, job.options.matrix
            )
        space = space.with_matrix_source(matrix_file(job.options.matrix).command)
        design = replace(design, responses=matrix_design.responses or design.responses)
        saved = replace(saved, fit=replace(saved.fit, design=design))
    plan = _plan_outputs(job, space, design, glts, path)
    return replace(plan, saved=saved)


def _with_lost_trials_accepted(job: Job, dataset: "Dataset") -> Job:
    """The job with -GOFORIT set, after checking the design without the trials of -Rlss.

    -Rlss marks empty or collinear trials in its output, so only other columns are refused.
    """
    from nipype_reml.stages.design_load import build_design

    forced = replace(job.options, goforit=True)
    with muted():
        design, _ = build_design(forced, dataset)
    is_trial = np.zeros(design.n_columns, bool)
    for flag, stimulus in job.stimulus_outputs:
        if flag == "-Rlss":
            with about(f"{flag} {stimulus}"):
                is_trial[trial_columns(design, stimulus)[0]] = True
    if not is_trial.all():
        matrix = design.matrix[:, ~is_trial[: design.matrix.shape[1]]]
        labels = tuple(map(design.name_of, np.flatnonzero(~is_trial).tolist()))
        with about(job.options.matrix):
            check_design(replace(design, matrix=matrix, labels=labels, stimuli=()), force=False)
    return replace(job, options=forced)


def _plan_from_data(job: Job) -> Plan:
    # Imported here, so that a contrast from a saved fit loads none of the readers.
    from nipype_reml.stages import design_load, grid_setup, median_filter
    from nipype_reml.stages.data import bold
    from nipype_reml.stages.products import noise_map

    dataset = bold.open_bold(job.options)
    if any(flag == "-Rlss" for flag, _ in job.stimulus_outputs) and not job.options.goforit:
        job = _with_lost_trials_accepted(job, dataset)
    design, glts = design_load.build_design(job.options, dataset)
    inputs = bold.check_inputs(dataset, design, job.options)
    matrix = design_load.matrix_file(job.options.matrix)
    space = dataset.space.with_matrix_source(matrix.command)
    plan = _plan_outputs(job, space, design, glts, dataset.name)

    # These calls are made only for their errors, which would otherwise come after the reading.
    options = plan.job.options
    grid_setup.grid_of(options)
    if options.mfilt:
        median_filter.require_neighbours(dataset.space, dataset.name, "-Mfilt")
    if options.acf_fwhm:
        median_filter.require_neighbours(dataset.space, dataset.name, "-ACFfwhm")
    if options.ab and not noise_map.fixed_pair(options.ab):
        noise_map.open_abfile(options.ab, dataset.space, dataset.name)
    return replace(plan, inputs=inputs, has_design_table=matrix.is_table)


def plan_job(job: Job) -> Plan:
    """Read a job's design, masks and headers, and check them and its outputs.

    Raises `InputError` for whatever would stop the job, as far as that can be known without
    the data. No output is written.
    """
    if not (job.outputs or job.stimulus_outputs or job.savefit or job.report):
        raise InputError("no output is asked for: add one, such as -Rbuck stats.nii.gz")
    if job.fit:
        return _plan_from_saved_fit(job, job.fit)
    return _plan_from_data(job)
