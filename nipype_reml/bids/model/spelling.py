"""The keys of a Stats Model, in the specification's spelling and in those of its drafts."""

from collections.abc import Iterable
from typing import Any

from nipype_reml.bids.transformations.instructions import normalised_key
from nipype_reml.errors import InputError, nearest

KEYS = {
    "model file": ("Name", "BIDSModelVersion", "Input", "Nodes", "Edges", "Steps"),
    "node": ("Level", "Name", "GroupBy", "Transformations", "Model", "Contrasts", "DummyContrasts"),
    "Transformations": ("Transformer", "Instructions"),
    "Model": ("Type", "X", "Formula", "HRF", "Options", "Software"),
    "HRF": ("Variables", "Model", "Parameters"),
    "Options": (
        *("HighPassFilterCutoffHz", "LowPassFilterCutoffHz"),
        *("ReplaceVariables", "Mask", "Aggregate"),
    ),
    "contrast": ("Name", "ConditionList", "Weights", "Test"),
    "DummyContrasts": ("Contrasts", "Test"),
    "edge": ("Source", "Destination", "Filter"),
}
_DRAFT_KEYS = {
    "model file": {"Blocks": "Steps"},
    "node": {"AutoContrasts": "DummyContrasts"},
    "Model": {"Variables": "X", "HRFVariables": "HRFVariables"},
    "contrast": {"Type": "Test", "Conditions": "ConditionList"},
    "DummyContrasts": {"Type": "Test", "Conditions": "Contrasts", "ConditionList": "Contrasts"},
}
# These keys of the drafts would change the fit, so they cannot simply be ignored.
_UNSUPPORTED = ("VarianceComponents", "ErrorDistribution", "Error", "Root", "Pipeline")
_HARMLESS = ("Name", "Description", "Version")


def _similar_name(key: str, names: Iterable[str], cutoff: float) -> str | None:
    """The name that ``key`` misspells, shortens or lengthens."""
    key = normalised_key(key)
    by_spelling = {normalised_key(name): name for name in names}
    for spelling, name in by_spelling.items():
        shorter, longer = sorted([spelling, key], key=len)
        is_truncated = len(shorter) >= 7 and longer.startswith(shorter)
        is_transposed = sorted(spelling) == sorted(key)
        is_plural = longer == f"{shorter}s"
        if is_truncated or is_transposed or is_plural:
            return name
    match = nearest(key, by_spelling, cutoff)
    return by_spelling[match] if match else None


def _is_among(key: str, names: Iterable[str]) -> bool:
    return normalised_key(key) in map(normalised_key, names)


def _refuse_likely_mistake(key: str, kind: str, present: Iterable[str]) -> None:
    """Refuse an unknown key that is unsupported, or looks like a misspelt or misplaced one."""
    if _is_among(key, _UNSUPPORTED):
        raise InputError(f"{key} is not supported")
    if _is_among(key, _HARMLESS):
        return

    # Absent keys are matched more loosely: "Notes" is a comment if "Nodes" is there too, and
    # otherwise a typing error.
    absent = [name for name in KEYS[kind] if name not in present]
    absent_draft_keys = [old for old, new in _DRAFT_KEYS.get(kind, {}).items() if new in absent]
    meant = _similar_name(key, absent + absent_draft_keys, 0.75)
    if not meant:
        meant = _similar_name(key, KEYS[kind], 0.85)
    if meant:
        raise InputError(f"the specification has no key {key!r}. Did you mean {meant!r}?")

    for other_kind, names in KEYS.items():
        long_names = [name for name in names if len(name) > 5]
        meant = _similar_name(key, long_names, 0.9)
        if meant:
            raise InputError(
                f"the key {key!r} is not valid here. {meant!r} belongs in the {other_kind}"
            )
        if _is_among(key, names):
            raise InputError(f"{key!r} does not belong here, but in the {other_kind}")


def with_standard_keys(fields: Any, kind: str, unknown: list[str]) -> dict[str, Any]:
    """A JSON object of this ``kind``, with its keys as the specification spells them and no nulls.

    A key that resembles one of the specification's is refused. Any other goes to ``unknown``.
    """
    if not isinstance(fields, dict):
        raise InputError(f"the {kind} must be a JSON object, not {fields!r}")
    name_of = {normalised_key(name): name for name in (*KEYS[kind], "Description")}
    for old, new in _DRAFT_KEYS.get(kind, {}).items():
        name_of[normalised_key(old)] = new
    result: dict[str, Any] = {}
    for key, value in fields.items():
        name = name_of.get(normalised_key(key))
        if name is None or value is None:
            continue
        if result.setdefault(name, value) != value:
            raise InputError(f"{name} is given twice, the second time as {key!r}")
    for key in fields:
        if normalised_key(key) not in name_of:
            _refuse_likely_mistake(key, kind, result)
            unknown.append(key)
    return result
