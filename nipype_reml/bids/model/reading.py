"""Read a BIDS Stats Model, or one of the drafts with "Steps" that are still in use."""

import re
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.names import key_of
from nipype_reml.bids.model.drafts import current_form
from nipype_reml.bids.model.nodes import LEVELS, Dummies, Edge, ModelNode, StatsModel
from nipype_reml.bids.transformations.convolution import response_for
from nipype_reml.bids.transformations.expressions import formula_variables
from nipype_reml.bids.transformations.instructions import read_instruction
from nipype_reml.design.columns import INTERCEPT
from nipype_reml.design.contrasts import NamedContrast, Weights, require_distinct_names
from nipype_reml.errors import InputError, about, listed, suggestion
from nipype_reml.io.text.decoding import read_json

_PROGRAM_NAMES = ("nipype-reml", "nipype_reml", "remlfit", "remlfit-bids")


def _validated(document: dict[str, Any]) -> Any:
    from bsmschema.models import BIDSStatsModel
    from pydantic import ValidationError

    try:
        return BIDSStatsModel.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def _term(name: str | int) -> str:
    return INTERCEPT if name == 1 else str(name)


def _contrast(given: Any) -> NamedContrast:
    is_matrix = bool(given.Weights) and isinstance(given.Weights[0], list)
    matrix = given.Weights if is_matrix else [given.Weights]
    names = [_term(name) for name in given.ConditionList]
    with about(f"contrast {given.Name!r}"):
        if any(len(row) != len(names) for row in matrix) or (len(matrix) > 1 and given.Test != "F"):
            raise InputError("it needs one weight for each condition, and several rows only for F")
        rows = []
        for numbers in matrix:
            row: Weights = dict.fromkeys(names, 0.0)
            for name, weight in zip(names, numbers, strict=True):
                try:
                    row[name] += float(Fraction(str(weight).replace(" ", "")))
                except (ValueError, ZeroDivisionError):
                    raise InputError(f"{weight!r} is not a number or a fraction") from None
            if any(row.values()):
                rows.append(row)
        if not rows:
            raise InputError("its weights are all zero")
    return NamedContrast(given.Name, rows, given.Test)


def _add_options(node: ModelNode, options: Any) -> None:
    if options.ReplaceVariables:
        raise InputError("ReplaceVariables cannot be applied")
    cutoffs = {
        name: getattr(options, name) for name in ("HighPassFilterCutoffHz", "LowPassFilterCutoffHz")
    }
    for name, cutoff in cutoffs.items():
        if cutoff and not 0 < cutoff < float("inf"):
            raise InputError(f"{name} must be above 0, not {cutoff}")
    node.high_pass, node.low_pass = (cutoff or None for cutoff in cutoffs.values())
    if node.high_pass and node.low_pass and node.high_pass >= node.low_pass:
        raise InputError("HighPassFilterCutoffHz must be below LowPassFilterCutoffHz")
    if options.Mask:
        node.mask = {key_of(name) or name: values for name, values in options.Mask.items()}
        node.mask.pop("datatype", None)  # func is searched, and then anat
    node.aggregate = options.Aggregate or "none"
    for_series = [name for name, cutoff in cutoffs.items() if cutoff]
    if node.aggregate != "none":
        for_series.append("Aggregate")
    if for_series and node.level in ("Session", "Subject"):
        raise InputError(f"{listed(for_series)} can be applied to time series only, in a Run node")


def _add_model(node: ModelNode, model: Any, notes: list[str]) -> None:
    node.terms = [_term(name) for name in model.X] or None
    if node.terms is None and node.level == "Run":
        raise InputError("X is empty")
    node.fixed_effects = model.Type == "meta"
    if node.level == "Run" and node.fixed_effects:
        notes.append(f"{node.place}: time series have no Type but glm, so that is fitted")
    if model.Formula:
        node.formula = model.Formula
        formula_variables(model.Formula)
        if not re.search(r"(?:^|[~+-])\s*[01]\s*(?:[+-]|$)", model.Formula):
            notes.append(f"{node.place}: its Formula has no 1 or 0, so it has an intercept")
    if model.HRF:
        with about("HRF"):
            if node.level != "Run":
                raise InputError("above the Run level, variables have no time")
            step = {"Name": "Convolve", "Input": ["any"], "Model": model.HRF.Model}
            instruction = read_instruction(step | (model.HRF.Parameters or {}))
            node.response = response_for(**instruction.parameters)
            node.convolved = model.HRF.Variables
    if model.Options:
        _add_options(node, model.Options)
    for program, options in (model.Software or {}).items():
        if program.lower() in _PROGRAM_NAMES and options:
            raise InputError(f"Software.{program} cannot be applied. Use the command's options")
        notes.append(f"{node.place}: its Software options are for {program}, and are not applied")


def _node(given: Any, path: Path, notes: list[str]) -> ModelNode:
    group_by = ["contrast" if name.lower() == "contrast" else name for name in given.GroupBy]
    node = ModelNode(given.Name, given.Level, group_by, f"{path.name}: node {given.Name!r}")
    for fields in given.Transformations.Instructions if given.Transformations else ():
        node.instructions.append(read_instruction(fields))
    _add_model(node, given.Model, notes)
    node.contrasts = [_contrast(contrast) for contrast in given.Contrasts or ()]
    require_distinct_names(node.contrasts)
    if given.DummyContrasts:
        names = given.DummyContrasts.Contrasts
        terms = [_term(name) for name in names] if names else None
        node.dummies = Dummies(terms, given.DummyContrasts.Test)
    return node


def _unquote_intercept(node: ModelNode) -> None:
    """Read the text "1" as the intercept, as some published models write it."""

    def term(name: str) -> str:
        return INTERCEPT if name == "1" else name

    node.terms = node.terms and list(map(term, node.terms))
    if node.dummies and node.dummies.terms:
        node.dummies = Dummies(list(map(term, node.dummies.terms)), node.dummies.test)
    for contrast in node.contrasts:
        for row in contrast.rows:
            if "1" in row:
                row[INTERCEPT] = row.get(INTERCEPT, 0) + row.pop("1")


def _connect(nodes: dict[str, ModelNode], edges: list[Any] | None) -> None:
    """Check the edges, and add them to their nodes. Without edges, each node feeds the next."""
    links = [(edge.Source, edge.Destination, edge.Filter or {}) for edge in edges or ()]
    for source, destination, filters in links or [(a, b, {}) for a, b in pairwise(nodes)]:
        for name in (source, destination):
            if name not in nodes:
                raise InputError(
                    f"an edge names the unknown node {name!r}{suggestion(name, nodes)}"
                )
        levels = nodes[source].level, nodes[destination].level
        if levels[1] == "Run" or LEVELS.index(levels[0]) > LEVELS.index(levels[1]):
            raise InputError(
                f"the {levels[0]} node {source!r} cannot feed the {levels[1]} node {destination!r}"
            )
        nodes[destination].edges.append(Edge(source, filters))
    for node in nodes.values():
        if node.level != "Run" and not node.edges:
            raise InputError(f"node {node.name!r} would write nothing: no edge leads to it")


def _in_order(nodes: dict[str, ModelNode]) -> list[ModelNode]:
    sources = {name: [edge.source for edge in node.edges] for name, node in nodes.items()}
    try:
        ordered = [nodes[name] for name in TopologicalSorter(sources).static_order()]
    except CycleError as error:
        raise InputError(f"its edges form a circle: {listed(error.args[1])}") from None
    return sorted(ordered, key=lambda node: LEVELS.index(node.level))


def read_model(path: Path, notes: list[str]) -> StatsModel:
    """Read a model, and check all that does not depend on the study. Warnings go to ``notes``."""
    document = read_json(path)
    with about(path):
        unknown: list[str] = []
        model = _validated(current_form(document, unknown))
        if unknown:
            notes.append(
                f"{path.name}: the keys {listed(list(dict.fromkeys(unknown)))} are not in the "
                "specification, and have no effect"
            )
        nodes: dict[str, ModelNode] = {}
        for given in model.Nodes:
            with about(f"node {given.Name!r}"):
                if given.Name in nodes:
                    raise InputError("two nodes have this name")
                nodes[given.Name] = _node(given, path, notes)
        if not nodes:
            raise InputError("it has no nodes")
        if all(contrast.name != "1" for node in nodes.values() for contrast in node.contrasts):
            for node in nodes.values():
                _unquote_intercept(node)
        _connect(nodes, model.Edges)
        return StatsModel(_in_order(nodes), model.Input or {})
