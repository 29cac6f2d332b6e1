"""Plan a Session or Subject node: its inputs, and the model of each group of them."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from nipype_reml.bids.inputs.discovery import UNKNOWN_FIELD
from nipype_reml.bids.inputs.filters import accepts
from nipype_reml.bids.inputs.names import key_of
from nipype_reml.bids.inputs.runs import Run
from nipype_reml.bids.model.designs import higher_design
from nipype_reml.bids.model.nodes import Edge, ModelNode
from nipype_reml.bids.plan.fits import masks_of
from nipype_reml.bids.plan.groups import Member, known_fields
from nipype_reml.bids.plan.records import (
    Combination,
    ModelLabel,
    NamedEstimate,
    PlannedContrast,
    PlannedFit,
    UnwrittenNote,
    fits_of,
    runs_of,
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


def _check_filter_values(
    place: str, name: str, wanted: Sequence[Any], present: Sequence[Any], usage: NameCheck
) -> None:
    """Record in ``usage`` whether each value that a Filter asks for is ``present``."""
    known = [as_text(value) or "" for value in present if value is not None]
    for item in wanted:
        occurs = item is None or any(accepts(name, [item], value) for value in present)
        if is_pattern(str(item)):
            usage.pattern(place, str(item), occurs, known)
        else:
            usage.name(place, str(item), occurs, known, f"no incoming estimate has the {name}")


def _filtered(
    node: ModelNode,
    edge: Edge,
    results: Sequence[Named],
    declared: Collection[str],
    usage: NameCheck,
) -> list[Named]:
    """The results that pass an edge's Filter. All that the Filter names must exist."""
    place = f"{node.place}: the Filter of the edge from {edge.source!r}"
    runs = runs_of(results)
    passing = list(results)
    for name, wanted in edge.filter.items():
        if name.lower() == "contrast":
            values = {result: result.contrast.name for result in results}
            present = list(declared)
        else:
            fields = known_fields(runs)
            present = [run.attribute(name) for run in runs]
            exists = bool(key_of(name)) or name in fields or any(present)
            usage.name(place, name, exists, fields, UNKNOWN_FIELD)
            values = {result: common_attribute(result.runs, name) for result in results}
        _check_filter_values(place, name, wanted, present, usage)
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
    inputs = []
    for edge in node.edges:
        inputs += _filtered(node, edge, results[edge.source], declared[edge.source], usage)
    members = []
    for result in dict.fromkeys(inputs):
        contrast = result.contrast
        if "contrast" in node.group_by:
            kind = contrast.name, contrast.test == "F", len(contrast.rows)
            members.append(Member(result, result.group.entities, result.runs, kind))
        elif contrast.test != "F":  # an F contrast has no single effect that a design could model
            members.append(Member(result, result.group.entities, result.runs))
    return members


def weights_on(contrast: NamedContrast, columns: Mapping[str, Floats]) -> Floats:
    """The contrast as rows × ``columns``, which must have all its terms."""
    missing = [term for term in contrast.terms if term not in columns]
    if missing:
        raise InputError(f"there is no estimate of {listed(missing)}")
    return contrast.weights_on(columns)


def _rows_in_fit(weights: Floats, space: ColumnSpace) -> tuple[Floats, Bools]:
    """A contrast's rows for the matrix that is fitted, and which estimates contribute to it.

    A rank-deficient design is fitted in a basis of its columns, and any other as it is.
    """
    in_basis = space.in_basis(weights)
    loadings = np.abs(in_basis @ space.basis.T)
    threshold = _TOLERANCE * loadings.max(axis=1, keepdims=True)
    contributes = (loadings > threshold).any(axis=0)
    if space.rank < weights.shape[1]:
        return in_basis, contributes
    return weights, contributes


def _has_column_for_a_contrast(columns: Collection[str], incoming: Collection[str]) -> bool:
    """Whether a column is named after one of the ``incoming`` contrasts, as a whole word."""
    names = "|".join(map(re.escape, set(incoming)))
    return any(re.search(rf"(?<![^\W_])(?:{names})(?![^\W_])", column) for column in columns)


def note_pooled_contrasts(
    columns: Collection[str], incoming: Sequence[str], notes: list[str]
) -> None:
    """Warn of a design that averages different contrasts, as when GroupBy lacks ``contrast``."""
    if len(set(incoming)) > 1 and not _has_column_for_a_contrast(columns, incoming):
        notes.append(
            f"it pools the different contrasts {listed(sorted(set(incoming)))}. To keep them "
            "apart, add contrast to its GroupBy"
        )


def _require_independent(node: ModelNode, inputs: Sequence[PlannedContrast]) -> None:
    """Refuse to combine two different fits of one run, whose covariance is not known."""
    fit_of: dict[Run, PlannedFit] = {}
    for fit in fits_of(inputs):
        for run in fit.runs:
            if fit_of.setdefault(run, fit) is not fit:
                raise InputError(
                    f"{node.place}: it would combine {fit_of[run].group.stem} and "
                    f"{fit.group.stem} as if they were independent, but both are fits of "
                    f"{run.bold.name}"
                )


def require_equal_bins(results: Sequence[NamedEstimate]) -> None:
    """Refuse to combine FIR estimates whose bins differ in length."""
    widths = sorted({result.bin_width for result in results if result.bin_width})
    if widths and widths[-1] > widths[0] * (1 + SAME_TR):
        lengths = " or ".join(f"{width:g}" for width in widths)
        raise InputError(
            f"each FIR bin lasts one TR, which is {lengths} s in these runs, so the bins do not "
            "measure the same thing. Use the response TENT, whose times are in seconds"
        )


def _averaged_f_contrasts(
    contrasts: Sequence[NamedContrast], name: str, design: Floats, is_fixed: bool, notes: list[str]
) -> list[NamedContrast]:
    """The contrasts that can be made of the F contrast ``name``: only a fixed-effects mean."""
    is_mean = design.shape[1] == 1 and (design == 1).all()
    if not is_mean:
        return []
    if not is_fixed:
        note = f"the F contrast {name!r} can be combined only by a node of Type meta"
        notes.append(UnwrittenNote(note))
        return []
    means = []
    for contrast in contrasts:
        if min(contrast.rows[0].values()) > 0:
            means.append(contrast._replace(test="F"))
    return means


def _first_level_contrasts(results: Sequence[PlannedContrast]) -> list[NamedContrast]:
    by_name = {}
    for result in results:
        for contrast in result.first_level:
            by_name[contrast.name] = contrast
    return list(by_name.values())


def _add_results(
    combination: Combination,
    contrasts: Sequence[NamedContrast],
    space: ColumnSpace | None,
    notes: list[str],
) -> None:
    """Add the contrasts that are estimable in the design's column ``space``. Note the others."""
    inputs = combination.inputs
    fits = tuple(fits_of(inputs))
    names = {contrast.name for contrast in contrasts}
    for fit in fits:
        names.update(fit.declared)
    labels = safe_labels(names)
    runs = runs_of(fits)
    first_level = _first_level_contrasts(inputs)
    bin_widths = [result.bin_width for result in inputs if result.bin_width]
    bin_width = max(bin_widths, default=None)
    for contrast in contrasts:
        try:
            weights = weights_on(contrast, combination.columns)
            if space is None:
                raise InputError("no estimate is left")
            rows, contributes = _rows_in_fit(weights, space)
        except InputError as reason:
            notes.append(UnwrittenNote(f"contrast {contrast.name!r} is not written: {reason}"))
            continue
        _require_independent(combination.node, list(compress(inputs, contributes)))
        if inputs[0].contrast.test == "F":
            contrast = contrast._replace(rows=inputs[0].contrast.rows)
        label = labels[contrast.name]
        result = PlannedContrast(
            contrast, label, combination.group, runs, bin_width, rows, fits, first_level
        )
        combination.results.append(result)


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
    complete = []
    incomplete_stems = []
    for result, is_complete in zip(inputs, model.is_complete, strict=True):
        if is_complete:
            complete.append(result)
        elif result.group.stem not in incomplete_stems:
            incomplete_stems.append(result.group.stem)
    if incomplete_stems:
        notes.append(f"left out, because a variable in X is n/a: {listed(incomplete_stems)}")

    used, columns = model.without_zeros()
    inputs = [complete[index] for index in used]
    design = np.array(list(columns.values()), float).reshape(len(columns), len(inputs)).T
    fitted_design = design
    space = None
    rank = 0
    if design.size:
        space = ColumnSpace(design)
        rank = space.rank
        if rank < len(columns):
            fitted_design = space.basis
    # Least squares needs more estimates than columns, to estimate the error variance.
    is_fixed = node.fixed_effects or len(inputs) <= rank
    masks = []
    if node.mask and inputs:
        masks = masks_of(node, inputs[0].runs, inputs[0].fits[0].space)
    combination = Combination(node, group, inputs, columns, fitted_design, is_fixed, masks)

    contrasts = model.contrasts
    if complete and complete[0].contrast.test == "F":
        contrasts = _averaged_f_contrasts(contrasts, incoming[0], design, is_fixed, notes)
    _add_results(combination, contrasts, space, notes)
    if combination.results:
        if is_fixed and not node.fixed_effects:
            notes.append(
                "there are too few estimates for a node of Type glm, so they are combined as "
                "fixed effects"
            )
        note_pooled_contrasts(columns, incoming, notes)
    return combination, [contrast.name for contrast in contrasts]
