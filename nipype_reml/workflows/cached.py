"""``remlfit -work``: run a job's stages in a cache, then write the outputs from there."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype_reml.errors import SUMMARY, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.attributes import statistics_of
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import MappedFit, read_fit
from nipype_reml.job.delivery import deliver_fit, deliver_maps
from nipype_reml.job.plan import Plan
from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.cache.tracking import absolute_options, made_absolute
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.data.memory import saved_record_bytes, workers_for
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.graph import Graph, Link, add_fit
from nipype_reml.workflows.outcomes import Outcome, run_steps

# These products are copied from the cache. The others are quick to compute from the fit.
_BUCKETS = ("bucket", "glt")
_SERIES = ("fitts", "errts", "wherr")


def _stage_values(plan: Plan) -> dict[str, Any]:
    """The job's options, as the stages take them."""
    options = plan.job.options
    # These two apply when outputs are written from the fit, so no stage need know of them.
    options = replace(options, nobout=False, tr_times=None, jobs=workers_for(options).jobs)
    return absolute_options(options)


def _add_tests_of_saved_fit(graph: Graph, plan: Plan, values: dict[str, Any]) -> dict[str, Link]:
    if plan.job.options.matrix:
        return {}  # no stage takes only the GLTs of a matrix, so these are tested outside the cache
    products = plan.by_variant()[Variant()]
    if not any(bucket in products for bucket in _BUCKETS):
        return {}
    saved_fit = made_absolute(STAGES["GLTStats"].inputs["fit"], plan.job.fit)
    step = graph.add("glt_stats", STAGES["GLTStats"], values, fit=saved_fit)
    return {name: step[name] for name in step.stage.outputs}


def _log_outcomes(graph: Graph, outcomes: Mapping[str, Outcome]) -> None:
    for step in graph.steps:
        variant = ""
        for word in ("ols", "nods"):
            if f"_{word}" in step.name:
                variant += f" ({word})"
        state = "computed" if outcomes[step.name].computed else "reused"
        log.log(SUMMARY, "%s%s: %s", step.stage.name, variant, state)


def _cached_maps(path: Path, mapped: MappedFit, is_series: bool) -> Maps:
    """The volumes of a cached image at the fitted voxels, with its labels and FDR curves."""
    dataset = open_dataset(path)
    n_volumes = len(dataset)
    fdr_curves = {
        name: curve for name, curve in dataset.attributes.items() if name.startswith("FDRCURVE_")
    }
    return Maps(
        mapped.space,
        mapped.voxels,
        n_volumes,
        lambda: (dataset.volume(index)[mapped.voxels] for index in range(n_volumes)),
        dataset.labels,
        statistics_of(dataset.attributes, n_volumes),
        fdr_curves,
        is_series,
    )


def _deliver_variant(
    plan: Plan, variant: Variant, cached_files: Mapping[str, Path | None], transaction: Transaction
) -> MappedFit:
    """Write the outputs of one variant of the fit, and return that fit."""
    fit_path = cached_files.get("fit" + variant.suffix)
    mapped = plan.saved or read_fit(str(fit_path), saved_record_bytes(plan.job.options))
    undelivered = dict(plan.by_variant()[variant])
    for product in (*_BUCKETS, *_SERIES):
        path = cached_files.get(product + variant.suffix)
        if path and product in undelivered:
            maps = _cached_maps(path, mapped, is_series=product in _SERIES)
            deliver_maps(maps, plan, undelivered.pop(product), transaction)
    deliver_fit(mapped, plan, undelivered, transaction)
    return mapped


def run_cached(plan: Plan, transaction: Transaction) -> dict[Variant, MappedFit]:
    """Carry out a plan in the job's work folder, reusing the stages that are cached there.

    The outputs are written through ``transaction``. Returns the fit of each variant.
    """
    job = plan.job
    assert job.work
    work = Path(job.work)
    graph = Graph()
    if plan.saved:
        links = _add_tests_of_saved_fit(graph, plan, _stage_values(plan))
    else:
        links = add_fit(graph, _stage_values(plan), plan.by_variant())

    with locked(work):
        outcomes = run_steps(graph, work, job.engine or "nipype") if graph.steps else {}
        _log_outcomes(graph, outcomes)
        cached_files = {
            name: outcomes[link.step].written.get(link.output)
            for name, link in links.items()
            if isinstance(link, Link)  # a given ABfile is passed through as a plain value
        }
        return {
            variant: _deliver_variant(plan, variant, cached_files, transaction)
            for variant in plan.by_variant()
        }
