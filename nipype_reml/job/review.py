"""Find the options that would have no effect, and say so."""

from collections.abc import Collection
from dataclasses import replace

from nipype_reml.engine.design import Design
from nipype_reml.engine.gls import SERIES_KINDS
from nipype_reml.errors import InputError, listed, log
from nipype_reml.job.job import OUTPUTS, Job
from nipype_reml.stages.glt_stats import BUCKET_OPTIONS
from nipype_reml.stages.options import OPTIONS, RESOURCES, Options, flag_of

_SEARCH = ("negcor", "wnplus", "exhaustive", "mfilt")
_LATTICE = ("grid", "max_a", "max_b")
_WITH_SAVED_FIT = ("matrix", "glts", "nobout", *BUCKET_OPTIONS, *RESOURCES)


def _without(options: Options, names: Collection[str], reason: str) -> Options:
    """3dREMLfit goes on in these cases, and scripts that work there must work here."""
    if not (given := options.given(names)):
        return options
    verb = "has" if len(given) == 1 else "have"
    log.warning("%s %s no effect %s", listed([flag_of(name) for name in given]), verb, reason)
    return replace(options, **{name: OPTIONS[name].default for name in given})


def effective_options(options: Options) -> Options:
    """``options`` without those that other options make idle."""
    if options.ab:
        idle = _SEARCH + _LATTICE * options.ab.startswith("=")
        options = _without(options, idle, f"with -ABfile {options.ab}")
    if not options.dsort:
        options = _without(options, ["dsort_nods"], "without -dsort")
    if not (options.dsort or options.addbase or options.slibase or options.slibase_sm):
        options = _without(options, ["nodmbase"], "without added baseline columns")
    if options.nofdr:
        options = _without(options, ["statmask"], "with -noFDR")
    return options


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
        options = _without(options, idle, "without -Rbuck, -Rglt, -Obuck or -Oglt")
    if "beta" not in products:
        options = _without(options, ["nobout"], "without -Rbeta or -Obeta")
    elif not design.stimuli:
        options = _without(options, ["nobout"], "on a design with no stimuli")
    if not whole_fit and all(flag[1] == "O" for flag in outputs):
        options = _without(options, (*_SEARCH, *_LATTICE, "corcut", "ab"), "on -O outputs")
    return replace(job, options=effective_options(options), outputs=outputs)
