"""Read a BIDS Stats Model, or one of the drafts with "Steps" that are still in use."""

import re
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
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
from nipype_reml.errors import InputError, about, listed, listed_once, suggestion
from nipype_reml.io.text.decoding import read_json

_PROGRAM_NAMES = ("nipype-reml", "nipype_reml", "remlfit", "remlfit-bids")


def _validated(document: dict[str, Any]) -> Any:
    from bsmschema.models import BIDSStatsModel
    from pydantic import ValidationError

    try:
        return BIDSStatsModel.model_validate(document)
    except ValidationError as error:
        first = error.errors()[0]
        location = ".".join(map(str, first["loc"]))
        raise InputError(f"{location}: {first['msg']}") from None


def _term(name: str | int) -> str:
    return INTERCEPT if name == 1 else str(name)


def _weight(given: Any) -> float:
    """A weight, which may be written as a fraction such as "-1/3"."""
    try:
        return float(Fraction(str(given).replace(" ", "")))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"the weight {given!r} is not a number or a fraction") from None


def _contrast(given: Any) -> NamedContrast:
    is_matrix = bool(given.Weights) and isinstance(given.Weights[0], list)
    matrix = given.Weights if is_matrix else [given.Weights]
    names = [_term(name) for name in given.ConditionList]
    with about(f"contrast {given.Name!r}"):
        if any(len(weights) != len(names) for weights in matrix):
            raise InputError("Weights must have one weight for each name in ConditionList")
        if len(matrix) > 1 and given.Test != "F":
            raise InputError("Weights can have several rows only if the Test is F")
        rows = []
        for weights in matrix:
            row: Weights = dict.fromkeys(names, 0.0)
            for name, weight in zip(names, weights, strict=True):
                row[name] += _weight(weight)
            if any(row.values()):
                rows.append(row)
        if not rows:
            raise InputError("its weights are all zero")
    return NamedContrast(given.Name, rows, given.Test)


def _cutoff(options: Any, key: str) -> float | None:
    """A filter's cutoff in Hz, or None if it is absent or 0."""
    cutoff = getattr(options, key)
    if cutoff and not 0 < cutoff < float("inf"):
        raise InputError(f"{key} must be above 0, not {cutoff}")
    return cutoff or None


def _add_options(node: ModelNode, options: Any) -> None:
    if options.ReplaceVariables:
        raise InputError("ReplaceVariables is not supported")
    node.high_pass = _cutoff(options, "HighPassFilterCutoffHz")
    node.low_pass = _cutoff(options, "LowPassFilterCutoffHz")
    if node.high_pass and node.low_pass and node.high_pass >= node.low_pass:
        raise InputError("HighPassFilterCutoffHz must be below LowPassFilterCutoffHz")
    if options.Mask:
        node.mask = {key_of(name) or name: values for name, values in options.Mask.items()}
        node.mask.pop("datatype", None)  # func is searched, and then anat
    node.aggregate = options.Aggregate or "none"

    for_series = []
    if node.high_pass:
        for_series.append("HighPassFilterCutoffHz")
    if node.low_pass:
        for_series.append("LowPassFilterCutoffHz")
    if node.aggregate != "none":
        for_series.append("Aggregate")
    if for_series and node.level in ("Session", "Subject"):
        raise InputError(f"{listed(for_series)} can be applied to time series only, in a Run node")


def _add_hrf(node: ModelNode, hrf: Any) -> None:
    if node.level != "Run":
        raise InputError("it can be applied only in a Run node, where variables have a time course")
    # The HRF's parameters are those of Convolve, so they are checked as such an instruction.
    step = {"Name": "Convolve", "Input": ["any"], "Model": hrf.Model}
    instruction = read_instruction(step | (hrf.Parameters or {}))
    node.response = response_for(**instruction.parameters)
    node.convolved = hrf.Variables


def _add_model(node: ModelNode, model: Any, notes: list[str]) -> None:
    node.terms = [_term(name) for name in model.X] or None
    if node.terms is None and node.level == "Run":
        raise InputError("X is empty, but it must list the regressors of the design matrix")
    node.fixed_effects = model.Type == "meta"
    if node.level == "Run" and node.fixed_effects:
        notes.append(f"{node.place}: the Type meta does not apply to a Run node, so glm is used")
    if model.Formula:
        node.formula = model.Formula
        formula_variables(model.Formula)  # refuses a formula that is not valid
        if not re.search(r"(?:^|[~+-])\s*[01]\s*(?:[+-]|$)", model.Formula):
            notes.append(
                f"{node.place}: its Formula has neither the term 1 nor the term 0, so an "
                "intercept is included"
            )
    if model.HRF:
        with about("HRF"):
            _add_hrf(node, model.HRF)
    if model.Options:
        _add_options(node, model.Options)
    for program, options in (model.Software or {}).items():
        if program.lower() in _PROGRAM_NAMES and options:
            raise InputError(
                f"Software.{program} is not supported. Give these options on the command line"
            )
        notes.append(f"{node.place}: its Software options are for {program}, and are ignored")


def _node(given: Any, path: Path, notes: list[str]) -> ModelNode:
    group_by = ["contrast" if name.lower() == "contrast" else name for name in given.GroupBy]
    node = ModelNode(given.Name, given.Level, group_by, f"{path.name}: node {given.Name!r}")
    if given.Transformations:
        for fields in given.Transformations.Instructions:
            node.instructions.append(read_instruction(fields))
    _add_model(node, given.Model, notes)
    node.contrasts = [_contrast(contrast) for contrast in given.Contrasts or ()]
    require_distinct_names(node.contrasts)
    if given.DummyContrasts:
        terms = [_term(name) for name in given.DummyContrasts.Contrasts or ()]
        node.dummies = Dummies(terms or None, given.DummyContrasts.Test)
    return node


def _unquote_intercept(node: ModelNode) -> None:
    """Read the text "1" as the intercept, as some published models write it."""

    def term(name: str) -> str:
        return INTERCEPT if name == "1" else name

    if node.terms:
        node.terms = list(map(term, node.terms))
    if node.dummies and node.dummies.terms:
        node.dummies = Dummies(list(map(term, node.dummies.terms)), node.dummies.test)
    for contrast in node.contrasts:
        for row in contrast.rows:
            if "1" in row:
                row[INTERCEPT] = row.get(INTERCEPT, 0) + row.pop("1")


def _connect(nodes: dict[str, ModelNode], edges: list[Any] | None) -> None:
    """Check the edges, and add them to their nodes. Without edges, each node feeds the next."""
    if edges:
        links = [(edge.Source, edge.Destination, edge.Filter or {}) for edge in edges]
    else:
        links = [(source, destination, {}) for source, destination in pairwise(nodes)]
    for source, destination, filters in links:
        for name in (source, destination):
            if name not in nodes:
                raise InputError(
                    f"an edge names the unknown node {name!r}{suggestion(name, nodes)}"
                )
        source_level = nodes[source].level
        destination_level = nodes[destination].level
        goes_down = LEVELS.index(source_level) > LEVELS.index(destination_level)
        if destination_level == "Run" or goes_down:
            raise InputError(
                f"an edge cannot lead from the {source_level} node {source!r} to the "
                f"{destination_level} node {destination!r}"
            )
        nodes[destination].edges.append(Edge(source, filters))
    for node in nodes.values():
        if node.level != "Run" and not node.edges:
            raise InputError(f"node {node.name!r} would write nothing: no edge leads to it")


def _in_order(nodes: dict[str, ModelNode]) -> list[ModelNode]:
    """The nodes by level, and each after those that feed it."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for name, node in nodes.items():
        sources = [edge.source for edge in node.edges]
        sorter.add(name, *sources)
    try:
        ordered = [nodes[name] for name in sorter.static_order()]
    except CycleError as error:
        raise InputError(f"its edges form a cycle: {listed(error.args[1])}") from None
    return sorted(ordered, key=lambda node: LEVELS.index(node.level))


def read_model(path: Path, notes: list[str]) -> StatsModel:
    """Read a model, and check all that does not depend on the study. Warnings go to ``notes``."""
    document = read_json(path)
    with about(path):
        unknown: list[str] = []
        model = _validated(current_form(document, unknown))
        if unknown:
            notes.append(
                f"{path.name}: the keys {listed_once(unknown)} are not in the "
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
        contrasts = chain.from_iterable(node.contrasts for node in nodes.values())
        if not any(contrast.name == "1" for contrast in contrasts):
            for node in nodes.values():
                _unquote_intercept(node)
        _connect(nodes, model.Edges)
        return StatsModel(_in_order(nodes), model.Input or {})
