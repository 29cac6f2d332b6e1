"""Bring a model of any draft into the form of the specification's version 1.0."""

from typing import Any

from nipype_reml.bids.inputs.filters import as_list
from nipype_reml.bids.model.spelling import with_standard_keys
from nipype_reml.errors import InputError, about

_DEFAULT_GROUP_BY = {
    "Run": ["run", "session", "subject"],
    "Session": ["session", "subject"],
    "Subject": ["subject"],
    "Dataset": [],
}
_TESTS = {"t": "t", "fema": "t", "f": "F", "pass": "pass"}


def _filter(filters: Any, name: str) -> dict[str, list[Any]]:
    """A Mask, Filter or Input, with a list of accepted values for each key."""
    if not isinstance(filters, dict):
        raise InputError(f"{name} must be a JSON object, not {filters!r}")
    return {key: as_list(value) for key, value in filters.items()}


def _with_test(fields: dict[str, Any]) -> dict[str, Any]:
    test = fields.get("Test", "t")
    return fields | {"Test": _TESTS.get(str(test).lower(), test)}


def _dummies(given: Any, unknown: list[str]) -> dict[str, Any] | None:
    """DummyContrasts in the current form. The drafts' AutoContrasts is true, false or a list."""
    if given is False or given == []:
        return None
    if given is True:
        given = {}
    elif isinstance(given, list):
        given = {"Contrasts": given}
    return _with_test(with_standard_keys(given, "DummyContrasts", unknown))


def _model(given: Any, level: str, unknown: list[str]) -> dict[str, Any]:
    default_type = "glm" if level == "Run" else "meta"
    model = {"Type": default_type} | with_standard_keys(given, "Model", unknown)
    model["Type"] = str(model["Type"]).lower()
    if "HRFVariables" in model:
        if "HRF" in model:
            raise InputError("it has both HRF and the older HRFVariables. Keep only one of them")
        model["HRF"] = {"Variables": model.pop("HRFVariables"), "Model": "spm"}
    if "HRF" in model:
        model["HRF"] = with_standard_keys(model["HRF"], "HRF", unknown)
    if "Options" in model:
        options = model["Options"] = with_standard_keys(model["Options"], "Options", unknown)
        if "Mask" in options:
            options["Mask"] = _filter(options["Mask"], "Mask")
    return model


def _complete_step(node: dict[str, Any]) -> None:
    """Fill in the Name, GroupBy and Model that a draft's step may lack."""
    level = node["Level"]
    group_by = list(_DEFAULT_GROUP_BY[level])
    if level == "Run":
        node.setdefault("Model", {"Type": "glm", "X": [1]})
    else:
        node.setdefault("Model", {"Type": "meta"})
    if level != "Run" and "X" not in node["Model"]:
        conditions = [contrast.get("ConditionList") for contrast in node["Contrasts"]]
        if all(names == [1] for names in conditions):
            group_by.append("contrast")
            node["Model"]["X"] = [1]
            if not conditions:
                node.setdefault("DummyContrasts", {"Test": "t"})
        else:
            node["Model"]["X"] = []  # a term for each incoming contrast
    node.setdefault("Name", level.lower())
    node.setdefault("GroupBy", group_by)


def _node(given: Any, is_draft: bool, unknown: list[str]) -> dict[str, Any]:
    node = with_standard_keys(given, "node", unknown)
    level = node["Level"] = str(node.get("Level")).capitalize()
    if "Model" in node:
        node["Model"] = _model(node["Model"], level, unknown)
    if isinstance(node.get("Transformations"), list):
        node["Transformations"] = {"Instructions": node["Transformations"]}
    if "Transformations" in node:
        steps = with_standard_keys(node["Transformations"], "Transformations", unknown)
        node["Transformations"] = {"Transformer": "pybids-transforms-v1"} | steps
    if "DummyContrasts" in node:
        node["DummyContrasts"] = _dummies(node["DummyContrasts"], unknown)
    contrasts = []
    for contrast in as_list(node.get("Contrasts", [])):
        contrasts.append(_with_test(with_standard_keys(contrast, "contrast", unknown)))
    node["Contrasts"] = contrasts
    if is_draft and level in _DEFAULT_GROUP_BY:
        _complete_step(node)
    return node


def current_form(document: dict[str, Any], unknown: list[str]) -> dict[str, Any]:
    """The model in the form of version 1.0. Unknown keys are dropped, and added to ``unknown``."""
    model = {"BIDSModelVersion": "1.0.0"} | with_standard_keys(document, "model file", unknown)
    is_draft = "Steps" in model
    if is_draft and "Nodes" in model:
        raise InputError("it has both Nodes and the older Steps. Keep only one of them")
    given_nodes = model.pop("Steps" if is_draft else "Nodes", [])
    nodes = []
    for number, given in enumerate(as_list(given_nodes), 1):
        place = f"node {number}"
        if isinstance(given, dict) and given.get("Name"):
            place = f"node {given['Name']!r}"
        with about(place):
            nodes.append(_node(given, is_draft, unknown))
    edges = [with_standard_keys(edge, "edge", unknown) for edge in as_list(model.get("Edges", []))]
    for edge in edges:
        edge["Filter"] = _filter(edge.get("Filter", {}), "Filter")
    return model | {
        "Nodes": nodes,
        "Edges": edges,
        "Input": _filter(model.get("Input", {}), "Input"),
    }
