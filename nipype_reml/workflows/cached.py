"""``remlfit -work``: run a job's stages in a cache, then write the outputs from there."""

from dataclasses import replace
from pathlib import Path

from nipype_reml.errors import SUMMARY, log
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.images.attributes import statistics_of
from nipype_reml.io.images.maps import Maps
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.stored.fits import MappedFit, read_fit
from nipype_reml.job.delivery import deliver_fit, deliver_maps
from nipype_reml.job.plan import Plan
from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.cache.tracking import made_absolute
from nipype_reml.stages.catalogue import STAGES
from nipype_reml.stages.data.memory import saved_record_bytes, workers_for
from nipype_reml.stages.definition.variants import Variant
from nipype_reml.stages.graph import Graph, Link, add_fit
from nipype_reml.workflows.outcomes import run_steps

_COPIED = ("bucket", "glt", "fitts", "errts", "wherr")  # the rest follow at once from the fit


def _stored_maps(path: Path, mapped: MappedFit, is_series: bool) -> Maps:
    dataset = open_dataset(path)
    return Maps(
        mapped.space,
        mapped.voxels,
        len(dataset),
        lambda: (dataset.volume(index)[mapped.voxels] for index in range(len(dataset))),
        dataset.labels,
        statistics_of(dataset.attributes, len(dataset)),
        {name: value for name, value in dataset.attributes.items() if name.startswith("FDRCURVE_")},
        is_series,
    )


def _add_contrasts_only(graph: Graph, plan: Plan, values: dict[str, object]) -> dict[str, Link]:
    if plan.job.options.matrix or not {"bucket", "glt"} & plan.by_variant()[Variant()].keys():
        return {}  # with a saved fit, a matrix only supplies GLTs, and no stage reads it so
    step = graph.add(
        "glt_stats", STAGES["GLTStats"], values, fit=made_absolute("fit", plan.job.fit)
    )
    return {name: step[name] for name in step.stage.outputs}


def run_cached(plan: Plan, transaction: Transaction) -> dict[Variant, MappedFit]:
    job, options, wanted = plan.job, plan.job.options, plan.by_variant()
    assert job.work
    # -nobout applies when the betas are written out, so the fit need not know of it.
    values = replace(options, nobout=False, jobs=workers_for(options).jobs).given()
    values = {name: made_absolute(name, value) for name, value in values.items()}
    graph = Graph()
    links = (
        _add_contrasts_only(graph, plan, values) if plan.saved else add_fit(graph, values, wanted)
    )
    with locked(Path(job.work)):
        outcomes = run_steps(graph, Path(job.work), job.engine or "nipype") if graph.steps else {}
        for step in graph.steps:
            which = "".join(f" ({word})" for word in ("ols", "nods") if f"_{word}" in step.name)
            done = "computed" if outcomes[step.name].computed else "reused"
            log.log(SUMMARY, "%s%s: %s", step.stage.name, which, done)
        files = {
            name: outcomes[link.step].written.get(link.output)
            for name, link in links.items()
            if isinstance(link, Link)
        }
        fits = {}
        for variant, destinations in wanted.items():
            path = files.get("fit" + variant.suffix)
            fits[variant] = plan.saved or read_fit(str(path), saved_record_bytes(options))
            rest = dict(destinations)
            for product in _COPIED:
                if product in rest and (path := files.get(product + variant.suffix)):
                    maps = _stored_maps(path, fits[variant], product not in ("bucket", "glt"))
                    deliver_maps(maps, plan, rest.pop(product), transaction)
            deliver_fit(fits[variant], plan, rest, transaction)
    return fits
