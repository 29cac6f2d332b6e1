"""From a subject's plan to the cached steps that fit it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nipype_reml.bids.plan.records import PlannedFit, SubjectPlan
from nipype_reml.bids.plan.study import Study
from nipype_reml.engine.glm.design import Design
from nipype_reml.io.atomic import Transaction
from nipype_reml.io.labels import safe_labels
from nipype_reml.io.text.xmat import write_xmat
from nipype_reml.options.fit import RESOURCES, Options
from nipype_reml.options.study import PreparationOptions
from nipype_reml.stages import bold_prep, reml_scan
from nipype_reml.stages.cache.tracking import absolute_options
from nipype_reml.stages.first_level import add_prepared_fit
from nipype_reml.stages.graph import Graph, Link, Step


class FitSteps(NamedTuple):
    """The steps of one fit, and the links to the files that publishing needs, by their roles."""

    steps: list[Step]
    links: dict[str, Link]


def _add_stages(
    graph: Graph,
    design: Design,
    products: Sequence[str],
    prepared: Step,
    options: Options,
    work: Path,
) -> dict[str, Any]:
    """Add the stages that fit one design to the prepared data."""
    matrix = work / "designs" / f"{graph.prefix}design.xmat.1D"
    with Transaction() as transaction, transaction.open(matrix) as file:
        write_xmat(file, design, [])
    return add_prepared_fit(graph, absolute_options(options), prepared, str(matrix), products)


def _add_preparation(graph: Graph, fit: PlannedFit, study: Study, work: Path) -> Step:
    unsteady = work / "designs" / f"{graph.prefix}unsteady.txt"
    unsteady.parent.mkdir(parents=True, exist_ok=True)
    with Transaction() as transaction:
        transaction.write(unsteady, bold_prep.unsteady_text(fit.unsteady).encode())
    return graph.add(
        "bold_prep",
        bold_prep.STAGE,
        study.options.given(RESOURCES) | {"bold": [str(run.bold) for run in fit.runs]},
        mask_files=[str(mask) for mask in fit.masks] or None,
        unsteady=str(unsteady),
        aggregate=fit.node.aggregate,
        mesh_files=fit.meshes or None,
        region=str(fit.mask) if fit.mask else None,
        **study.analysis.stage_inputs(PreparationOptions),
    )


def fit_steps(study: Study, plan: SubjectPlan, fit: PlannedFit, work: Path) -> FitSteps:
    """The steps of one of a subject's fits. Its design is written under ``work``."""
    node_labels = safe_labels(node.name for node in plan.nodes)
    prefix = f"{fit.group.stem}_{node_labels[fit.node.name]}_"
    graph = Graph(re.sub("[-+]", "_", prefix))
    prepared = _add_preparation(graph, fit, study, work)
    products = ["errts"] if fit.writes_residuals else []
    noise_images: dict[str, Any] = fit.noise_images
    options = replace(study.options, **noise_images)
    outputs = _add_stages(graph, fit.design, products, prepared, options, work)

    links = {
        "prepared": prepared["prepared"],
        "mean": prepared["mean"],
        "design": outputs["design"],
    }
    for step in graph.steps:
        if step.stage is reml_scan.STAGE:
            links["noise"] = step["ab"]  # for its warnings
    links["fit"] = outputs["fit"]
    if fit.writes_residuals:
        links["residuals"] = outputs["errts"]
    if fit.trials:
        trials_graph = Graph(f"{graph.prefix}trials_", graph.steps)
        trial_outputs = _add_stages(trials_graph, fit.trials.design, [], prepared, options, work)
        links["trials"] = trial_outputs["fit"]
    return FitSteps(graph.steps, links)
