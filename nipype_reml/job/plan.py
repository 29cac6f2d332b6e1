"""Everything that can be read and checked before the first voxel is."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from nipype_reml.engine.arrays import Bools
from nipype_reml.engine.glm.contrasts import Glt
from nipype_reml.engine.glm.design import Design
from nipype_reml.errors import InputError, about
from nipype_reml.io.images.space import Space
from nipype_reml.io.stored.fits import MappedFit, read_fit, require_same_design
from nipype_reml.job.destinations import Destination, check_destinations, destinations_of
from nipype_reml.job.idle_outputs import effective_job, require_fit_suffices
from nipype_reml.job.request import Job
from nipype_reml.stages.data.memory import MB, overhead, saved_record_bytes, workers_for
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.glt_stats import read_statmask, symbolic_glts

if TYPE_CHECKING:
    from nipype_reml.stages.data.bold import Inputs

_USETEMP_BYTES = 1024 * MB


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """One of ``inputs`` and ``saved`` is set. ``added_glts`` are those of -gltsym."""

    job: Job
    space: Space
    design: Design
    earlier_glts: list[Glt]
    added_glts: list[Glt]
    statmask: Bools | None
    destinations: list[Destination]
    inputs: "Inputs | None" = None
    saved: MappedFit | None = None

    def by_variant(self) -> dict[Variant, dict[str, Destination]]:
        """The fits to make, each with its destinations by product."""
        found: dict[Variant, dict[str, Destination]] = {}
        for destination in sorted(self.destinations, key=lambda item: item.variant):
            found.setdefault(destination.variant, {})[destination.product] = destination
        return found


def _planned(job: Job, space: Space, design: Design, glts: list[Glt], name: str) -> Plan:
    job = effective_job(job, design, bool(glts))
    jobs = workers_for(job.options).jobs
    if job.usetemp and job.options.maxmem is None:
        size = max(_USETEMP_BYTES, 2 * overhead(design, space.size, space.size, jobs))
        job = replace(job, options=replace(job.options, maxmem=size))
    added = symbolic_glts(job.options, design, glts)
    destinations = destinations_of(job, space)
    check_destinations(job, destinations)
    statmask = read_statmask(job.options, space, name)
    return Plan(job, space, design, glts, added, statmask, destinations)


def _from_saved_fit(job: Job, path: str) -> Plan:
    require_fit_suffices(job)
    saved = read_fit(path, saved_record_bytes(job.options))
    design, glts = saved.fit.design, list(saved.glts)
    if matrix := job.options.matrix:
        from nipype_reml.stages.design_load import read_matrix

        other, glts = read_matrix(matrix)
        with about(path):
            require_same_design(design.matrix_fingerprint, other.fingerprint, matrix)
    return replace(_planned(job, saved.space, design, glts, path), saved=saved)


def _from_data(job: Job) -> Plan:
    # Imported here, so that a contrast from a saved fit loads none of the readers.
    from nipype_reml.stages import design_load, grid_setup, median_filter
    from nipype_reml.stages.data import bold
    from nipype_reml.stages.products import noise_map

    dataset = bold.open_bold(job.options)
    design, glts = design_load.build_design(job.options, dataset)
    inputs = bold.check_inputs(dataset, design, job.options)
    plan = _planned(job, dataset.space, design, glts, dataset.name)
    options = plan.job.options
    grid_setup.grid_of(options)
    for flag, radius in (("-Mfilt", options.mfilt), ("-ACFfwhm", options.acf_fwhm)):
        if radius:
            median_filter.require_neighbours(dataset.space, dataset.name, flag)
    if options.ab and not noise_map.fixed_pair(options.ab):
        noise_map.open_abfile(options.ab, dataset.space, dataset.name)
    return replace(plan, inputs=inputs)


def plan_job(job: Job) -> Plan:
    if not (job.outputs or job.savefit or job.report):
        raise InputError("no output is asked for: add one, such as -Rbuck stats.nii.gz")
    return _from_saved_fit(job, job.fit) if job.fit else _from_data(job)
