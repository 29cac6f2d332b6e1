"""BIDS Stats Models, including the drafts with "Steps" that are still in use."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from nipype_reml.bids.contrasts import NamedContrast
from nipype_reml.bids.discovery import KEYS
from nipype_reml.errors import InputError, about, listed, log
from nipype_reml.io.text import read_json

_LEVELS = ("Run", "Session", "Subject", "Dataset")
_DRAFT_GROUPS = {
    "Run": ["run", "session", "subject"],
    "Session": ["session", "subject"],
    "Subject": ["subject"],
    "Dataset": [],
}


@dataclass
class Node:
    """``dummies`` are the terms to test one by one; "*" is all. ``group_by`` uses file-name keys.

    ``sources`` gives, for each node that feeds this one, a filter on what it passes.
    """

    name: str
    level: str
    group_by: list[str]
    terms: list[str] = field(default_factory=lambda: ["intercept"])
    instructions: list[dict[str, Any]] = field(default_factory=list)
    contrasts: list[NamedContrast] = field(default_factory=list)
    dummies: list[str] = field(default_factory=list)
    dummy_test: str = "t"
    fixed_effects: bool = True
    high_pass: float | None = None
    sources: dict[str, dict[str, list[str]]] = field(default_factory=dict)


def _titled(fields: Any) -> dict[str, Any]:
    """Drafts let keys begin in lower case."""
    return {key[:1].upper() + key[1:]: value for key, value in dict(fields).items()}


def _with_test(fields: Any) -> dict[str, Any]:
    contrast = _titled(fields)
    test = contrast.pop("Type", contrast.get("Test", "t"))
    if "Conditions" in contrast:
        contrast["Contrasts"] = contrast.pop("Conditions")
    return contrast | {"Test": "t" if test == "FEMA" else test}


def _current_node(fields: Any, is_draft: bool) -> dict[str, Any]:
    node = _titled(fields)
    level = node["Level"] = str(node.get("Level")).capitalize()
    if is_draft and level in _LEVELS:
        by_contrast = ["contrast"] * (level != "Run" and "Model" not in node)
        node = {"Name": level.lower(), "GroupBy": _DRAFT_GROUPS[level] + by_contrast} | node
        node.setdefault("Model", {"X": [1]})
        if by_contrast and "Contrasts" not in node:
            node.setdefault("DummyContrasts", {})
    if "Model" in node:
        node["Model"] = {"Type": "glm" if level == "Run" else "meta"} | _titled(node["Model"])
    if isinstance(steps := node.get("Transformations"), list):
        node["Transformations"] = {"Transformer": "pybids-transforms-v1", "Instructions": steps}
    if "DummyContrasts" in node:
        node["DummyContrasts"] = _with_test(node["DummyContrasts"])
    return node | {"Contrasts": [_with_test(contrast) for contrast in node.get("Contrasts", ())]}


def _as_lists(filters: Any) -> dict[str, list[Any]]:
    return {
        key: value if isinstance(value, list) else [value]
        for key, value in dict(filters or {}).items()
    }


def _validated(document: dict[str, Any]) -> Any:
    from bsmschema.models import BIDSStatsModel
    from pydantic import ValidationError

    try:
        steps = document.get("Nodes", document.get("Steps", ()))
        current = {"BIDSModelVersion": "1.0.0"} | document
        current["Nodes"] = [_current_node(step, "Nodes" not in document) for step in steps]
        current["Input"] = _as_lists(document.get("Input"))
        if edges := document.get("Edges"):
            current["Edges"] = [
                dict(edge) | {"Filter": _as_lists(edge.get("Filter"))} for edge in edges
            ]
        return BIDSStatsModel.model_validate(current)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    except (AttributeError, TypeError, ValueError):
        raise InputError("it does not have the structure of a BIDS Stats Model") from None


def _term(name: str | int) -> str:
    return "intercept" if name == 1 else str(name)


def _contrast(given: Any) -> NamedContrast:
    rows = (
        given.Weights if given.Weights and isinstance(given.Weights[0], list) else [given.Weights]
    )
    names = [_term(name) for name in given.ConditionList]
    with about(f"contrast {given.Name!r}"):
        if any(len(row) != len(names) for row in rows) or (len(rows) > 1 and given.Test != "F"):
            raise InputError("it needs one weight for each condition, and several rows only for F")
        try:
            weights = [[float(Fraction(str(weight))) for weight in row] for row in rows]
        except (ValueError, ZeroDivisionError):
            raise InputError("a weight is not a number or a fraction") from None
    test = "F" if given.Test == "F" else "t"
    return NamedContrast(given.Name, [dict(zip(names, row, strict=True)) for row in weights], test)


def _node(given: Any) -> Node:
    model, dummies = given.Model, given.DummyContrasts
    options = (
        model.Options.model_dump(exclude_none=True, exclude={"Description"})
        if model.Options
        else {}
    )
    high_pass = options.pop("HighPassFilterCutoffHz", None)
    if given.Level != "Dataset" and (unknown := [*options, *["Formula"] * bool(model.Formula)]):
        raise InputError(f"{listed(unknown)} cannot be applied")
    if model.Software:
        log.warning("node %r: its Software options are for other programs", given.Name)
    instructions = (
        [_titled(step) for step in given.Transformations.Instructions]
        if given.Transformations
        else []
    )
    if model.HRF:
        parameters = {"Model": model.HRF.Model} | _titled(model.HRF.Parameters or {})
        instructions.append({"Name": "Convolve", "Input": model.HRF.Variables} | parameters)
    if given.Level in ("Session", "Subject"):
        # The terms `session.a` and `name.a` are understood without these two.
        others = [
            str(s.get("Name"))
            for s in instructions
            if not re.fullmatch("factor|split", str(s.get("Name")), re.I)
        ]
        if others:
            raise InputError(
                f"above the Run level only Factor and Split apply, not {listed(others)}"
            )
    return Node(
        given.Name,
        given.Level,
        [KEYS.get(key, key) for key in given.GroupBy],
        [_term(name) for name in model.X],
        instructions,
        [_contrast(contrast) for contrast in given.Contrasts or ()],
        [] if not dummies else [_term(name) for name in dummies.Contrasts or ["*"]],
        "F" if dummies and dummies.Test == "F" else "t",
        model.Type == "meta",
        high_pass,
    )


def read_model(path: Path) -> tuple[list[Node], Mapping[str, Any]]:
    """The nodes, each after those that feed it, and the model's filter on its input."""
    document = read_json(path)
    with about(path):
        model, nodes = _validated(document), {}
        for given in model.Nodes:
            with about(f"node {given.Name!r}"):
                if given.Name in nodes:
                    raise InputError("two nodes have this name")
                nodes[given.Name] = _node(given)
        chain: list[tuple[str, str, Any]] = [
            (a, b, {}) for a, b in zip(list(nodes), list(nodes)[1:], strict=False)
        ]
        for source, destination, filters in [
            (e.Source, e.Destination, e.Filter) for e in model.Edges or ()
        ] or chain:
            if source not in nodes or destination not in nodes:
                raise InputError(
                    f"the edge from {source!r} to {destination!r} names an unknown node"
                )
            nodes[destination].sources[source] = {
                KEYS.get(k, k): list(map(str, v)) for k, v in filters.items()
            }
        ordered = sorted(nodes.values(), key=lambda node: _LEVELS.index(node.level))
        for place, node in enumerate(ordered):
            earlier = {other.name for other in ordered[:place]}
            if (node.level == "Run") == bool(node.sources) or not earlier >= node.sources.keys():
                raise InputError(
                    f"node {node.name!r}: a node must be fed by an earlier one, unless it is a Run"
                )
        if not ordered:
            raise InputError("it has no nodes")
    return ordered, model.Input or {}
