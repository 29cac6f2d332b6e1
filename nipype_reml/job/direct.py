"""Run the stages in this process: the data are read once, and nothing passes through files."""

from nipype_reml.engine.threads import Progress
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.stored.fits import MappedFit
from nipype_reml.job.delivery import deliver_fit, deliver_maps
from nipype_reml.job.plan import Plan
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.memory import workers_for
from nipype_reml.stages.definition.variants import Variant

_WITH_LJUNG_BOX = ("var", "savefit", "report")  # the outputs that hold that statistic


def _fit_all(plan: Plan, progress: Progress, transaction: Transaction) -> dict[Variant, MappedFit]:
    """Follow the graph that the workflow engines run, and write each fit's series.

    The plan has done the work of DesignLoad, and the scan does that of ABGridSetup as it goes.
    The data are released on return, before any contrast is tested.
    """
    # Imported here, so that a contrast from a saved fit loads none of them.
    from nipype_reml.stages import glsq_fit, median_filter, reml_scan
    from nipype_reml.stages.data.bold import Bold
    from nipype_reml.stages.graph import Graph, Link, add_fit

    assert plan.inputs
    options = plan.job.options
    destinations = plan.by_variant()
    graph = Graph()
    outputs = add_fit(graph, options.given(), destinations)
    variant_of = {outputs["fit" + variant.suffix]: variant for variant in destinations}
    bold = Bold(plan.inputs, plan.design, options, workers_for(options, progress))
    noise_maps = {}
    fits = {}
    for step in graph.steps:
        ab = step.inputs.get("ab")
        if step.stage is reml_scan.STAGE:
            noise_maps[step["ab"]] = reml_scan.scan_bold(bold, options)
        elif step.stage is median_filter.STAGE:
            noise_maps[step["ab"]] = median_filter.filter_noise(
                noise_maps[step.inputs["ab"]], step.inputs["mfilt"]
            )
        elif step.stage is glsq_fit.STAGE:
            variant = variant_of[step["fit"]]
            stated = {
                name: value for name, value in step.inputs.items() if not isinstance(value, Link)
            }
            fit_options = Options(**stated)
            if isinstance(ab, Link):
                noise = noise_maps[ab]
            else:
                noise = glsq_fit.stated_noise(bold, fit_options)
            keeps_ljung_box = any(name in destinations[variant] for name in _WITH_LJUNG_BOX)
            fits[variant], series = glsq_fit.fit_bold(
                bold, noise, fit_options, keeps_ljung_box=keeps_ljung_box
            )
            while series:  # each is freed once it is written
                kind, maps = series.popitem()
                deliver_maps(maps, plan, destinations[variant][kind], transaction)
    return fits


def run_directly(
    plan: Plan, progress: Progress, transaction: Transaction
) -> dict[Variant, MappedFit]:
    """Write every output of the plan but its report, and return the fits."""
    fits = {Variant(): plan.saved} if plan.saved else _fit_all(plan, progress, transaction)
    for variant, destinations in plan.by_variant().items():
        deliver_fit(fits[variant], plan, destinations, transaction)
    return fits
