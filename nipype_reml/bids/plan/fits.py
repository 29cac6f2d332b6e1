"""Plan one fit: its files, its design and its contrasts."""

from collections.abc import Collection, Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from nipype_reml.bids.inputs.contents import RunContents
from nipype_reml.bids.inputs.exclusions import Motion
from nipype_reml.bids.inputs.regions import Regions
from nipype_reml.bids.inputs.runs import Run, differ_in, run_labels
from nipype_reml.bids.model.designs import run_design
from nipype_reml.bids.model.nodes import ModelNode
from nipype_reml.bids.outputs.methods_paragraph import design_methods
from nipype_reml.bids.plan.records import ModelLabel, PlannedContrast, PlannedFit, UnwrittenNote
from nipype_reml.bids.transformations.sources import run_namespace
from nipype_reml.design.building import BuiltDesign, build_design, each_condition
from nipype_reml.design.columns import NoRunLeft, Terms, common_tr
from nipype_reml.design.conditions import condition_terms
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.drift import Drift
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.design.trials import plan_trials
from nipype_reml.engine.glm.collinearity import collinearity_warnings, variance_inflation
from nipype_reml.errors import InputError, about
from nipype_reml.io.grids import match, order_in
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.images.space import Space
from nipype_reml.io.labels import safe_labels
from nipype_reml.options.study import Analysis


def require_one_grid(names: Sequence[object], spaces: Sequence[Space]) -> None:
    for name, space in zip(names[1:], spaces[1:], strict=True):
        with about(name):
            order_in(space, spaces[0], str(names[0]))


def masks_of(node: ModelNode, runs: Sequence[Run], space: Space) -> list[Path]:
    """The masks of the runs. They must be on the data's grid, but CIFTI's may hold a part of it."""
    masks = []
    for run in runs:
        mask = run.find_mask(node.mask)
        if mask and mask not in masks:
            masks.append(mask)
    for mask in masks:
        mask_space = open_dataset(mask).space
        with about(mask):
            if space.kind == "grayordinates":
                match(mask_space, space, str(runs[0].bold), "mask")
            else:
                order_in(mask_space, space, str(runs[0].bold))
    return masks


def _drift(analysis: Analysis, node: ModelNode, tr: float, notes: list[str]) -> Drift:
    has_cutoff = "high_pass" in analysis.given
    high_pass = analysis.high_pass
    if node.high_pass and not has_cutoff:
        high_pass = node.high_pass
    kind = analysis.drift
    if analysis.model and not (has_cutoff or node.high_pass or "drift" in analysis.given):
        kind = "none"  # a model has only the drift terms that it asks for
    drift = Drift(kind, high_pass, node.low_pass)
    if node.high_pass and (drift.kind, drift.high_pass) != ("cosine", node.high_pass):
        notes.append("the command's drift options replace the model's HighPassFilterCutoffHz")
    if node.low_pass and node.low_pass >= 0.5 / tr:
        notes.append(
            f"LowPassFilterCutoffHz has no effect: at a TR of {tr:g} s, the data have no "
            "frequency above it"
        )
    return drift


def _remedy_for_trs(node: ModelNode, runs: Sequence[Run], has_model: bool) -> str:
    if not has_model:
        return "Fit them separately, with --run-by-run"
    names = {"ses": "session", "run": "run", "dir": "direction"}
    differing = " and ".join(name for key, name in names.items() if differ_in(runs, key))
    return f"To fit them separately, add {differing} to the GroupBy of node {node.name!r}"


def _add_results(fit: PlannedFit, built: BuiltDesign, contrasts: Sequence[NamedContrast]) -> None:
    labels = safe_labels(fit.declared)
    design = built.named.design
    fir_columns: list[int] = []
    for stimulus in design.stimuli:
        if stimulus.name in built.terms.fir_terms:
            fir_columns += stimulus.columns
    weights_by_name, refusals = built.estimable(contrasts)
    for name, reason in refusals.items():
        fit.notes.append(UnwrittenNote(f"contrast {name!r} is not written: {reason}"))
    for contrast in contrasts:
        if contrast.name in refusals:
            continue
        weights = weights_by_name[contrast.name]
        bin_width = design.tr if weights[:, fir_columns].any() else None
        label = labels[contrast.name]
        result = PlannedContrast(
            contrast, label, fit.group, fit.runs, bin_width, weights, (fit,), [contrast]
        )
        fit.results.append(result)
        fit.inflations[contrast.name] = variance_inflation(design, weights)
    fit.notes += collinearity_warnings(fit.inflations)


def _sources(
    node: ModelNode, runs: Sequence[Run], contents: Sequence[RunContents], meshes: Sequence[str]
) -> list[str]:
    """The URIs of the study's files that a fit reads."""
    layout = runs[0].layout
    paths: list[Path | None] = []
    for run, content in zip(runs, contents, strict=True):
        paths += [run.bold, run.find_mask(node.mask), content.confounds.path, content.events.path]
        paths += content.confounds.extra_paths
    for mesh in map(Path, meshes):
        if mesh.is_relative_to(layout.preprocessed.root):
            paths.append(mesh)
    return list(dict.fromkeys(layout.uri(path) for path in paths if path))


def _terms_and_contrasts(
    node: ModelNode,
    contents: Sequence[RunContents],
    labels: Sequence[str],
    analysis: Analysis,
    asked: Sequence[NamedContrast],
    conditions: Collection[str],
    usage: NameCheck,
    notes: list[str],
) -> tuple[Terms, list[NamedContrast]]:
    if analysis.model:
        namespace = run_namespace(contents, labels, usage, notes)
        return run_design(node, contents, namespace, asked)
    terms = condition_terms(contents, labels, analysis, usage, notes)
    return terms, list(asked) or each_condition({*conditions, *terms.conditions})


def _notes_of(contents: Sequence[RunContents]) -> list[str]:
    notes = []
    for content in contents:
        notes += content.notes
    return notes


def plan_fit(
    node: ModelNode,
    group: ModelLabel,
    contents: Sequence[RunContents],
    analysis: Analysis,
    regions: Regions,
    asked: Sequence[NamedContrast],
    conditions: Collection[str],
    usage: NameCheck,
) -> PlannedFit:
    """Plan one first-level fit. Raises `NoRunLeft` if no run has enough degrees of freedom.

    ``asked`` are the command's contrasts. With neither those nor a model, each of the task's
    ``conditions`` is tested, so that one that these runs lack is reported.
    """
    runs = [content.run for content in contents if content.run]
    labels = run_labels(runs)
    space = contents[0].space
    require_one_grid([run.bold for run in runs], [content.space for content in contents])
    with about(group.stem):
        common_tr(contents, _remedy_for_trs(node, runs, bool(analysis.model)))
    notes = _notes_of(contents)
    meshes = regions.meshes_to_smooth(runs[0], space, notes) if analysis.smoothing else []
    subject = runs[0].entities["sub"]
    mask = regions.mask(subject, runs[0].entities, space, notes)
    atlas = regions.atlas(subject, runs[0].entities, space, notes)
    terms, contrasts = _terms_and_contrasts(
        node, contents, labels, analysis, asked, conditions, usage, notes
    )
    drift = _drift(analysis, node, contents[0].clock.tr, notes)
    try:
        # A run that is left out must not narrow the mask, or stop the fit with its image.
        built = build_design(terms, drift, labels, notes, drops_thin_runs=True)
    except NoRunLeft:
        raise
    except InputError as error:
        raise InputError(f"{group.stem}: {error}") from None
    named, terms = built.named, built.terms
    dropped = [label for label, kept in zip(labels, built.has_data, strict=True) if not kept]
    methods = design_methods(analysis, node, terms, drift, dropped, space)
    runs = list(compress(runs, built.has_data))
    labels = list(compress(labels, built.has_data))
    contents = list(compress(contents, built.has_data))
    space = contents[0].space
    masks = masks_of(node, runs, space)

    fit = PlannedFit(
        node=node,
        group=group,
        runs=runs,
        space=space,
        masks=masks,
        unsteady=built.unsteady,
        displacement=np.concatenate([content.confounds.displacement() for content in contents]),
        design=named.design,
        terms=list(named.columns),
        declared=[contrast.name for contrast in contrasts],
        sources=_sources(node, runs, contents, meshes),
        methods=methods,
        # Reading the confounds' columns has added to the runs' notes.
        notes=list(dict.fromkeys(notes + _notes_of(contents))),
        meshes=meshes,
        mask=mask.path if mask else None,
        atlas=atlas.path if atlas else None,
        motions=[Motion.of(content.confounds, content.kept) for content in contents],
        events=[content.events.path for content in contents],
        conditions=terms.condition_events(),
        noise_images=regions.noise_images(subject),
    )
    _add_results(fit, built, contrasts)
    for name, (columns, curve) in terms.curves.items():
        try:
            fit.curves[name] = named.curve(columns, curve)
        except InputError as reason:
            fit.notes.append(UnwrittenNote(f"the response to {name!r} is not written: {reason}"))
    if analysis.trials:
        with about(f"{group.stem}: --trials"):
            entities = [run.entities for run in runs]
            fit.trials = plan_trials(terms, drift, labels, entities, analysis, fit.notes)
    has_contrasts = node.contrasts or node.dummies or asked
    has_only_confounds = not any(run.shared for run in terms.runs)
    if analysis.model and has_only_confounds and not has_contrasts:
        fit.writes_residuals = True
        fit.notes.append(
            "the node has only confounds and no contrast, so its residuals are written"
        )
    return fit
