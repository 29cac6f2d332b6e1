"""What our replacements for Nipype's FSL and SPM interfaces share."""

from numbers import Real
from types import ModuleType
from typing import Any

from nipype.interfaces.base import (
    BaseInterface,
    BaseInterfaceInputSpec,
    SimpleInterface,
    isdefined,
    traits,
)

from nipype_reml.engine.noise.registry import spellings
from nipype_reml.errors import InputError
from nipype_reml.interfaces.specs import as_strings, hash_value
from nipype_reml.stages.cache.tracking import engine_version
from nipype_reml.stages.replacements.fitting import DEFAULT_NOISE, LEAST_SQUARES


def public_attribute(nipype_module: ModuleType, name: str, our_module: str) -> Any:
    """Look up in Nipype's module a ``name`` that our module of the same purpose lacks."""
    if name.startswith("_") or not hasattr(nipype_module, name):
        raise AttributeError(f"module {our_module!r} has no attribute {name!r}")
    return getattr(nipype_module, name)


def is_node(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, BaseInterface)


def node_names(nipype_module: ModuleType) -> list[str]:
    """The nodes in Nipype's module, which ``import *`` must give from ours too."""
    return [name for name, value in vars(nipype_module).items() if is_node(value)]


class VersionedSpec(BaseInterfaceInputSpec):
    """An input spec whose hash changes with our code, so no cached result outlives an upgrade."""

    def get_hashval(self, hash_method: str | None = None) -> Any:
        items, digest = super().get_hashval(hash_method)
        return items, hash_value({"inputs": digest, "engine": engine_version()})[1]


def noise_trait() -> Any:
    return traits.Str(
        desc=f"the noise model, by default {DEFAULT_NOISE}: {', '.join(spellings())} "
        f"or {LEAST_SQUARES}"
    )


def threads_trait() -> Any:
    return traits.Int(1, usedefault=True, nohash=True, desc="The number of threads.")


def given(value: Any, default: Any = None) -> Any:
    """The value of a trait, or ``default`` if it is not set."""
    return value if isdefined(value) else default


def chosen_noise(noise: Any, is_white: bool, trait: str) -> str | None:
    """The noise model that was asked for, or None for the default.

    ``is_white`` says that FSL's or SPM's ``trait`` asks for no serial correlation, which means
    least squares. Another model in ``noise`` is then refused.
    """
    if is_white and given(noise, LEAST_SQUARES) != LEAST_SQUARES:
        raise InputError(
            f"{trait} asks for ordinary least squares, but noise asks for {noise}. Give one of them"
        )
    return LEAST_SQUARES if is_white else given(noise)


class Replacement(SimpleInterface):
    """The base of the replacements. A subclass does its work in `_write`."""

    def _write(self, folder: str) -> dict[str, Any]:
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        outputs = self._write(runtime.cwd)
        numbers = {name: value for name, value in outputs.items() if isinstance(value, Real)}
        files = {name: value for name, value in outputs.items() if value and name not in numbers}
        self._results = as_strings(files) | numbers
        return runtime

    def _list_outputs(self) -> dict[str, Any]:
        """The outputs. Before a run it raises, so that a ``Node`` with a lost file reruns."""
        if not self._results:
            raise FileNotFoundError(f"{type(self).__name__} has not run")
        return self._results
