"""Nipype traits for our options, and the hash of a set of inputs."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from nipype.interfaces.base import Undefined, isdefined, traits

from nipype_reml.errors import InputError
from nipype_reml.stages.cache.tracking import made_absolute
from nipype_reml.stages.definition.stage import Input

_PLAIN_TRAITS = {
    "switch": traits.Bool,
    "int": traits.Int,
    "float": traits.Float,
    "text": traits.Str,
    "value": traits.Any,
}


class _FileNames(traits.TraitType):
    """Names of files. They become absolute when set, because a node runs in its own folder.

    Nipype's ``File`` would refuse selectors, and prefixes such as ``stats+orig``.
    """

    default_value = Undefined
    info_text = "a file's name, a list of names, or (expression, label) pairs, as the input needs"

    def __init__(self, declared: Input, **metadata: Any) -> None:
        super().__init__(**metadata)
        self._declared = declared

    def validate(self, spec: Any, name: str, value: Any) -> Any:
        if not isdefined(value) or value is None:
            return Undefined
        try:
            return made_absolute(self._declared, value)
        except InputError as error:
            raise traits.TraitError(str(error)) from None
        except (TypeError, ValueError):
            return self.error(spec, name, value)


def trait_for(declared: Input, **metadata: Any) -> Any:
    """The trait of a stage's input."""
    metadata.setdefault("desc", declared.help)
    if declared.kind in _PLAIN_TRAITS:
        return _PLAIN_TRAITS[declared.kind](**metadata)
    if declared.kind == "size":
        return traits.Union(traits.Int, traits.Str, **metadata)
    return _FileNames(declared, **metadata)


def spec_class(qualified_name: str, base: Any, module: str, members: dict[str, Any]) -> Any:
    """Create an input or output spec from its traits.

    A worker process unpickles the class by name, so it must be reachable as ``qualified_name``
    in ``module``.
    """
    metaclass = type(base)
    spec = metaclass(qualified_name.replace(".", "_"), (base,), {"__module__": module, **members})
    spec.__qualname__ = qualified_name
    return spec


def defined_values(spec: Any) -> dict[str, Any]:
    """The values of the traits that have been set, by name."""
    return {name: value for name, value in spec.trait_get().items() if isdefined(value)}


def as_strings(written: Mapping[str, Any]) -> dict[str, Any]:
    """Paths, and lists of paths, as Nipype's outputs hold them."""
    outputs: dict[str, Any] = {}
    for name, value in written.items():
        if isinstance(value, list):
            outputs[name] = [str(path) for path in value]
        else:
            outputs[name] = str(value)
    return outputs


def hash_value(key: dict[str, Any]) -> tuple[list[tuple[str, Any]], str]:
    """What a spec's ``get_hashval`` returns for a key of JSON values: its items and its digest."""
    text = json.dumps(key, sort_keys=True, default=os.fspath)
    items = sorted(json.loads(text).items())
    digest = hashlib.sha256(text.encode()).hexdigest()[:32]
    return items, digest
