"""Outputs that are ignored because they would be empty, and requests that ``-fit`` refuses."""

from dataclasses import replace

from nipype_reml.engine.glm.design import Design
from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.errors import InputError, listed, log
from nipype_reml.job.request import OUTPUTS, STIMULUS_OUTPUTS, Job
from nipype_reml.options.fit import CONTRAST_OPTIONS, RESOURCES, flag_of
from nipype_reml.options.ignored import effective_for_products
from nipype_reml.stages.glt_stats import BUCKET_OPTIONS

_WITH_SAVED_FIT = (
    "matrix",
    "goforit",
    *CONTRAST_OPTIONS,
    "nobout",
    "tr_times",
    *BUCKET_OPTIONS,
    *RESOURCES,
)


def _product(flag: str) -> str:
    return OUTPUTS[flag][0]


def _is_ols(flag: str) -> bool:
    return flag.startswith("-O")


def require_fit_suffices(job: Job) -> None:
    """Refuse options and outputs that a saved fit cannot serve: they need the data or a refit."""
    refused = [flag_of(name) for name in job.options.given() if name not in _WITH_SAVED_FIT]
    refused += [flag for flag in job.outputs if _is_ols(flag) or _product(flag) in SERIES_KINDS]
    if job.report:
        refused.append("-report")
    if refused:
        raise InputError(
            f"{job.fit} is a finished fit. Its design, voxels and noise model are fixed, "
            f"and it holds no time series, so {listed(refused)} cannot be used with -fit"
        )


def effective_job(job: Job, design: Design, has_matrix_glts: bool) -> Job:
    """``job`` without the outputs that would be empty, and the options that have no effect."""
    has_tests = bool(design.stimuli or has_matrix_glts or job.options.has_contrasts)
    outputs = {}
    for flag, name in job.outputs.items():
        if _product(flag) == "glt" and not job.options.has_contrasts:
            log.warning("%s %s is not written: no -gltsym is given", flag, name)
        elif _product(flag) == "bucket" and not has_tests:
            log.warning("%s %s is not written: the design has no stimuli and no GLT", flag, name)
        else:
            outputs[flag] = name
    products = {_product(flag) for flag in outputs}
    products |= {STIMULUS_OUTPUTS[flag][0] for flag, _ in job.stimulus_outputs}
    if job.savefit or job.report:
        products.add("fit")
    if not products:
        raise InputError("there is no output to write: ask for one, such as -Rbuck stats.nii.gz")
    needs_reml = "fit" in products or bool(job.stimulus_outputs)
    ols_only = not needs_reml and all(_is_ols(flag) for flag in outputs)
    options = effective_for_products(job.options, products, bool(design.stimuli), ols_only)
    return replace(job, options=options, outputs=outputs)
