"""Filters on entities and metadata: those of the command, a model's Input and an edge's Filter."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype_reml.bids.inputs.names import comparable, key_of
from nipype_reml.design.inputs.patterns import matches_pattern
from nipype_reml.errors import InputError, listed, log, nearest
from nipype_reml.io.text.decoding import number, read_json
from nipype_reml.options.study import Analysis


def as_list(value: Any) -> list[Any]:
    """JSON lets one value stand for a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def filter_key(name: str) -> str:
    """One spelling for what a filter names: an entity's key, or else the name as it is."""
    return key_of(name) or name


def _accepts(name: str, wanted: Any, value: Any) -> bool:
    if wanted is None or value is None:
        return wanted is value
    key = key_of(name)
    if key:
        return matches_pattern(comparable(key, value), comparable(key, wanted))
    if name == "extension":
        return str(value).lstrip(".") == str(wanted).lstrip(".")
    if wanted == value:
        return True
    # A table's cells are read as text, so "2.0" must match the number 2.
    as_number = number(str(value))
    if as_number is not None and as_number == number(str(wanted)):
        return True
    if isinstance(wanted, bool):
        return str(value).lower() == str(wanted).lower()
    return isinstance(wanted, str) and matches_pattern(str(value), wanted)


def accepts(name: str, wanted: Sequence[Any], value: Any) -> bool:
    """Whether the value of the entity or field ``name`` is one of those ``wanted``.

    As in fMRIPrep's filter files, None asks for no value and ``*`` for any.
    """
    return list(wanted) == value or any(_accepts(name, item, value) for item in wanted)


def _read_filter_file(path: Path) -> dict[str, Any]:
    """Read a plain mapping of entities, or fMRIPrep's format, with a query for each file type."""
    content = read_json(path)
    outside_queries = [key for key, value in content.items() if not isinstance(value, dict)]
    if len(outside_queries) == len(content):
        return content
    misspelling = nearest("bold", set(content) - {"bold"}, cutoff=0.7)
    if misspelling:
        raise InputError(f"{path}: {misspelling!r} is not the name of a query. Use 'bold'")
    if outside_queries:
        raise InputError(
            f"{path}: {listed(outside_queries)} must be inside a query, such as 'bold'"
        )
    if "bold" not in content:
        log.warning("%s has no query named 'bold', so it has no effect", path)
    return dict(content.get("bold", {}))


def chosen_entities(analysis: Analysis) -> dict[str, Any]:
    """The entities and fields that select the BOLD files. The flags override the filter file."""
    chosen = {}
    if analysis.bids_filter_file:
        chosen = _read_filter_file(analysis.bids_filter_file)
    chosen |= analysis.filters
    if analysis.task:
        chosen["task"] = list(analysis.task)
    if analysis.session:
        chosen["session"] = [label.removeprefix("ses-") for label in analysis.session]
    if analysis.space:
        chosen["space"] = analysis.space
    return chosen


def with_model_input(chosen: Mapping[str, Any], model_input: Mapping[str, Any]) -> dict[str, Any]:
    """The filters of a model's Input, where ``chosen`` ones replace those of the same key."""
    replaced = set(map(filter_key, chosen))
    kept = {name: value for name, value in model_input.items() if filter_key(name) not in replaced}
    return kept | dict(chosen)
