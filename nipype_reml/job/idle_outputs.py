"""Find the options that would have no effect, and say so."""

from dataclasses import replace

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.errors import InputError, listed, log
from nipype_reml.job.request import OUTPUTS, Job
from nipype_reml.stages.definition.idle_options import NOISE_OPTIONS, effective_options, without
from nipype_reml.stages.definition.options import RESOURCES, flag_of
from nipype_reml.stages.glt_stats import BUCKET_OPTIONS

_WITH_SAVED_FIT = ("matrix", "glts", "nobout", *BUCKET_OPTIONS, *RESOURCES)


def require_fit_suffices(job: Job) -> None:
    settled = [flag_of(name) for name in job.options.given() if name not in _WITH_SAVED_FIT]
    settled += [f for f in job.outputs if f[1] == "O" or OUTPUTS[f][0] in SERIES_KINDS]
    if settled := [flag for flag in settled + ["-report"] * bool(job.report) if flag != "-GOFORIT"]:
        raise InputError(
            f"{job.fit} is a finished fit, with its own design, voxels and noise, and it holds "
            f"no data: {listed(settled)} cannot be used with -fit"
        )


def effective_job(job: Job, design: Design, has_matrix_glts: bool) -> Job:
    """``job`` without the outputs that would be empty, and the options that would be idle."""
    options, outputs = job.options, dict(job.outputs)
    has_tests = bool(design.stimuli or has_matrix_glts or options.glts)
    for flag, name in job.outputs.items():
        if OUTPUTS[flag][0] == "glt" and not options.glts:
            log.warning("%s %s is not written: no -gltsym is given", flag, outputs.pop(flag))
        elif OUTPUTS[flag][0] == "bucket" and not has_tests:
            log.warning("%s %s is not written: the design has no stimuli and no GLT", flag, name)
            del outputs[flag]
    whole_fit = job.savefit or job.report
    if not outputs and not whole_fit:
        raise InputError("there is no output to write: ask for one, such as -Rbuck stats.nii.gz")
    products = {OUTPUTS[flag][0] for flag in outputs}
    if not products & {"bucket", "glt"}:
        idle = BUCKET_OPTIONS + ("glts",) * (not whole_fit)
        idle = tuple(name for name in idle if name != "nofdr")  # it asks for nothing
        options = without(options, idle, "without -Rbuck, -Rglt, -Obuck or -Oglt")
    if "beta" not in products:
        options = without(options, ["nobout"], "without -Rbeta or -Obeta")
    elif not design.stimuli:
        options = without(options, ["nobout"], "on a design with no stimuli")
    if not whole_fit and all(flag[1] == "O" for flag in outputs):
        options = without(options, NOISE_OPTIONS, "on -O outputs")
    return replace(job, options=effective_options(options), outputs=outputs)
