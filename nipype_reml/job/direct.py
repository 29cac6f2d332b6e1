"""Run the stages in this process: the data are read once, and nothing passes through files."""

from dataclasses import replace
from typing import Any

from nipype_reml.engine.glm.gls import SERIES_KINDS
from nipype_reml.engine.threads import Progress
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.delivery import deliver_fit, deliver_maps
from nipype_reml.job.plan import Plan
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.definition.variants import Variant


def _fit_all(plan: Plan, progress: Progress, transaction: Transaction) -> dict[Variant, MappedFit]:
    """Make each fit and write its series. The data are released on return."""
    from nipype_reml.stages import glsq_fit, median_filter, reml_scan
    from nipype_reml.stages.data import bold
    from nipype_reml.stages.products import noise_map

    assert plan.inputs
    options, fits, found = plan.job.options, {}, None
    data = bold.Bold(plan.inputs, plan.design, options, workers_for(options, progress))
    for variant, wanted in plan.by_variant().items():
        if variant.ols:
            found = glsq_fit.white_noise(data)
        elif found is None and options.ab:
            found = noise_map.given_noise(options, data.space, data.voxels, data.name)
        elif found is None:
            found = median_filter.filter_noise(
                reml_scan.scan_bold(data, options), options.mfilt or 0
            )
        asked: dict[str, Any] = {kind: kind in wanted for kind in SERIES_KINDS}
        own = replace(options, dsort=() if variant.nods else options.dsort, **asked)
        fits[variant], series = glsq_fit.fit_bold(data, found, own)
        while series:
            kind, maps = series.popitem()
            deliver_maps(maps, plan, wanted[kind], transaction)
    return fits


def run_directly(
    plan: Plan, progress: Progress, transaction: Transaction
) -> dict[Variant, MappedFit]:
    fits = {Variant(): plan.saved} if plan.saved else _fit_all(plan, progress, transaction)
    for variant, wanted in plan.by_variant().items():
        deliver_fit(fits[variant], plan, wanted, transaction)
    return fits
