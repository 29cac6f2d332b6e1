"""Plan a Session or Subject node: its inputs, and the model of each group of them."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from nipype_reml.bids.inputs.filters import accepts
from nipype_reml.bids.inputs.names import KEYS, key_of
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.designs import higher_design
from nipype_reml.bids.model.nodes import Edge, ModelNode
from nipype_reml.bids.plan.fits import masks_of
from nipype_reml.bids.plan.groups import Member
from nipype_reml.bids.plan.records import (
    Combination,
    ModelLabel,
    NamedEstimate,
    PlannedContrast,
    PlannedFit,
    UnwrittenNote,
)
from nipype_reml.bids.transformations.sources import as_text, common_attribute, estimate_namespace
from nipype_reml.design.contrasts import NamedContrast
from nipype_reml.design.inputs.patterns import is_pattern
from nipype_reml.design.inputs.runs import SAME_TR
from nipype_reml.design.inputs.usage import NameCheck
from nipype_reml.engine.arrays import Bools, Floats
from nipype_reml.engine.glm.estimability import ColumnSpace
from nipype_reml.errors import InputError, listed
from nipype_reml.io.labels import safe_labels

_TOLERANCE = 1e-8
Named = TypeVar("Named", bound=NamedEstimate)


def _passing(
    node: ModelNode,
    edge: Edge,
    results: Sequence[Named],
    declared: Collection[str],
    usage: NameCheck,
) -> list[Named]:
    """The results that an edge lets through. All that its Filter names must exist."""
    place = f"{node.place}: the Filter of the edge from {edge.source!r}"
    runs = list(dict.fromkeys(run for result in results for run in result.runs))
    passing = list(results)
    for name, wanted in edge.filter.items():
        if name.lower() == "contrast":
            values = {result: result.contrast.name for result in results}
            present = list(declared)
        else:
            fields = {
                "contrast",
                *KEYS,
                *(other for run in runs for other in run.attribute_names()),
            }
            present = [run.attribute(name) for run in runs]
            exists = bool(key_of(name)) or name in fields or any(present)
            usage.name(place, name, exists, fields, "no run has the entity or field")
            values = {result: common_attribute(result.runs, name) for result in results}
        known = [as_text(value) or "" for value in present if value is not None]
        for item in wanted:
            occurs = item is None or any(accepts(name, [item], value) for value in present)
            if is_pattern(str(item)):
                usage.pattern(place, str(item), occurs, known)
            else:
                usage.name(place, str(item), occurs, known, f"nothing comes in with the {name}")
        passing = [result for result in passing if accepts(name, wanted, values[result])]
    return passing


def node_inputs(
    node: ModelNode,
    results: Mapping[str, Sequence[Named]],
    declared: Mapping[str, Collection[str]],
    usage: NameCheck,
) -> list[Member[Named]]:
    """The estimates that a node's edges let through, ready to be grouped.

    ``results`` and ``declared`` have each earlier node's results and the names of its contrasts.
    """
    inputs = [
        result
        for edge in node.edges
        for result in _passing(node, edge, results[edge.source], declared[edge.source], usage)
    ]
    members = []
    for result in dict.fromkeys(inputs):
        contrast = result.contrast
        if "contrast" in node.group_by:
            kind = contrast.name, contrast.test == "F", len(contrast.rows)
            members.append(Member(result, result.group.entities, result.runs, kind))
        elif contrast.test != "F":  # it has no single effect to be a row of a design
            members.append(Member(result, result.group.entities, result.runs))
    return members


def weights_on(contrast: NamedContrast, columns: Mapping[str, Floats]) -> Floats:
    """The contrast as rows × ``columns``, which must have all its terms."""
    if lacking := [term for term in contrast.terms if term not in columns]:
        raise InputError(f"there is no estimate of {listed(lacking)}")
    return contrast.weights_on(columns)


def _rows_in_fit(weights: Floats, space: ColumnSpace) -> tuple[Floats, Bools]:
    """A contrast's rows for the matrix that is fitted, and which estimates count in it.

    A singular design is fitted in its basis, and any other as it is.
    """
    in_basis = space.in_basis(weights)
    loadings = np.abs(in_basis @ space.basis.T)
    counts = (loadings > _TOLERANCE * loadings.max(axis=1, keepdims=True)).any(axis=0)
    return (in_basis if space.rank < weights.shape[1] else weights), counts


def _tells_apart(columns: Collection[str], incoming: Collection[str]) -> bool:
    """Whether a column is named after one of the ``incoming`` contrasts, as a whole word."""
    names = "|".join(map(re.escape, set(incoming)))
    return any(re.search(rf"(?<![^\W_])(?:{names})(?![^\W_])", column) for column in columns)


def note_pooled_contrasts(
    columns: Collection[str], incoming: Sequence[str], notes: list[str]
) -> None:
    """Warn of a design that averages different contrasts, as when GroupBy lacks ``contrast``."""
    if len(set(incoming)) > 1 and not _tells_apart(columns, incoming):
        notes.append(
            f"it pools the different contrasts {listed(sorted(set(incoming)))}. To keep them "
            "apart, add contrast to its GroupBy"
        )


def _require_independent(node: ModelNode, inputs: Sequence[PlannedContrast]) -> None:
    """Refuse to combine two different fits of one run, whose covariance is not known."""
    fit_of: dict[Run, PlannedFit] = {}
    for fit in dict.fromkeys(fit for result in inputs for fit in result.fits):
        for run in fit.runs:
            if fit_of.setdefault(run, fit) is not fit:
                raise InputError(
                    f"{node.place}: it would combine {fit_of[run].group.stem} and "
                    f"{fit.group.stem} as independent, but both are fits of {run.bold.name}"
                )


def require_equal_bins(results: Sequence[NamedEstimate]) -> None:
    """Refuse to combine FIR estimates whose bins differ in length."""
    widths = sorted({result.bin_width for result in results if result.bin_width})
    if widths and widths[-1] > widths[0] * (1 + SAME_TR):
        lengths = " or ".join(f"{width:g}" for width in widths)
        raise InputError(
            f"the FIR bins last one TR, which is {lengths} s, so "
            "they do not measure the same thing. The response TENT has its times in seconds"
        )


def plan_combination(
    node: ModelNode,
    group: ModelLabel,
    inputs: Sequence[PlannedContrast],
    declared: Collection[str],
    usage: NameCheck,
    notes: list[str],
) -> tuple[Combination, list[str]]:
    """Plan a higher node's model of one group of estimates.

    Returns the model, whose results are its estimable contrasts and may be none, and the names of
    all its contrasts, estimable or not.
    """
    incoming = [result.contrast.name for result in inputs]
    runs = [result.runs for result in inputs]
    namespace = estimate_namespace(incoming, runs, declared, usage, notes)
    model = higher_design(node, namespace, incoming, declared)
    incomplete = [result for result, has in zip(inputs, model.is_complete, strict=True) if not has]
    if stems := list(dict.fromkeys(result.group.stem for result in incomplete)):
        notes.append(f"left out, for an n/a in X: {listed(stems)}")

    complete = [result for result, has in zip(inputs, model.is_complete, strict=True) if has]
    used, columns = model.without_zeros()
    inputs = [complete[index] for index in used]
    design = np.array(list(columns.values()), float).reshape(len(columns), len(inputs)).T
    space = ColumnSpace(design) if design.size else None
    rank = space.rank if space else 0
    is_fixed = node.fixed_effects or len(inputs) <= rank
    masks = masks_of(node, inputs[0].runs, inputs[0].fits[0].space) if node.mask and inputs else []
    fitted = space.basis if space and rank < len(columns) else design
    combination = Combination(node, group, inputs, columns, fitted, is_fixed, masks)

    contrasts = model.contrasts
    if complete and complete[0].contrast.test == "F":
        # The rows of an F test can be averaged, and nothing else can be done with them.
        is_mean = design.shape[1] == 1 and (design == 1).all()
        if is_mean and not is_fixed:
            notes.append(
                UnwrittenNote(f"the F test {incoming[0]!r} is combined by nodes of Type meta only")
            )
        means = [c for c in contrasts if is_mean and is_fixed and min(c.rows[0].values()) > 0]
        contrasts = [contrast._replace(test="F") for contrast in means]
    fits = tuple(dict.fromkeys(fit for result in inputs for fit in result.fits))
    names = [contrast.name for contrast in contrasts]
    labels = safe_labels({*names, *(name for fit in fits for name in fit.declared)})
    runs_behind = list(dict.fromkeys(run for fit in fits for run in fit.runs))
    first_level = list({own.name: own for r in inputs for own in r.first_level}.values())
    width = max((result.bin_width or 0 for result in inputs), default=0) or None
    for contrast in contrasts:
        try:
            weights = weights_on(contrast, columns)
            if space is None:
                raise InputError("no estimate is left")
            rows, counts = _rows_in_fit(weights, space)
        except InputError as reason:
            notes.append(UnwrittenNote(f"contrast {contrast.name!r} is not written: {reason}"))
            continue
        _require_independent(node, list(compress(inputs, counts)))
        if inputs[0].contrast.test == "F":
            contrast = contrast._replace(rows=inputs[0].contrast.rows)
        label = labels[contrast.name]
        result = PlannedContrast(
            contrast, label, group, runs_behind, width, rows, fits, first_level
        )
        combination.results.append(result)
    if combination.results and is_fixed and not node.fixed_effects:
        notes.append("too few estimates for a glm, so they are combined as fixed effects")
    if combination.results:
        note_pooled_contrasts(columns, incoming, notes)
    return combination, names
