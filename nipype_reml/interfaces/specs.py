"""Nipype traits for our options."""

import hashlib
import json
import os
from typing import Any

from nipype.interfaces.base import Undefined, isdefined, traits

from nipype_reml.stages.cache.tracking import input_kind, made_absolute
from nipype_reml.stages.definition.options import OPTIONS


class _Located(traits.TraitType):
    """Names of files. They become absolute when set, because a node runs in its own folder.

    Nipype's File would refuse selectors, and prefixes such as ``stats+orig``.
    """

    default_value = Undefined
    info_text = "a file's name, a list of names, or (expression, label) pairs, as the input needs"

    def __init__(self, option: str, **metadata: Any) -> None:
        super().__init__(**metadata)
        self._option = option

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        if not isdefined(value) or value is None:
            return Undefined
        try:
            return made_absolute(self._option, value)
        except (TypeError, ValueError):
            return self.error(spec, name, value)


def trait_for(name: str, **metadata: Any) -> Any:
    """The trait of an option, or of a file from an earlier stage."""
    if name in OPTIONS:
        metadata.setdefault("desc", OPTIONS[name].metadata["help"])
    plain = {"switch": traits.Bool, "int": traits.Int, "float": traits.Float, "text": traits.Str}
    if (kind := input_kind(name)) in plain:
        return plain[kind](**metadata)
    if kind == "size":
        return traits.Union(traits.Int, traits.Str, **metadata)
    return traits.Any(**metadata) if kind == "data" else _Located(name, **metadata)


def defined(spec: Any) -> dict[str, Any]:
    return {name: value for name, value in spec.trait_get().items() if isdefined(value)}


def hash_value(key: dict[str, Any]) -> tuple[list[tuple[str, Any]], str]:
    """What a spec's ``get_hashval`` returns, for a key of JSON values."""
    text = json.dumps(key, sort_keys=True, default=os.fspath)
    return sorted(json.loads(text).items()), hashlib.sha256(text.encode()).hexdigest()[:32]
