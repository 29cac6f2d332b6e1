"""Filters on entities and metadata: those of the command, a model's Input and an edge's Filter."""

from collections.abc import Sequence
from typing import Any

from nipype_reml.bids.inputs.names import comparable, key_of
from nipype_reml.design.inputs.patterns import matches_pattern
from nipype_reml.io.text.decoding import number


def as_list(value: Any) -> list[Any]:
    """JSON lets one value stand for a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _accepts(name: str, wanted: Any, value: Any) -> bool:
    if wanted is None or value is None:
        return wanted is value
    if key := key_of(name):
        return matches_pattern(comparable(key, value), comparable(key, wanted))
    if name == "extension":
        return str(value).lstrip(".") == str(wanted).lstrip(".")
    if wanted == value:
        return True
    # A table's cells are text, whatever they spell.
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
