"""Machine code for the kernels, and Python callables for it."""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
from llvmlite import binding

from nipype_reml.engine.native.code_cache import stored

# Kernels that call one another share a module; a callee comes before its callers.
_LINKED = ("strip_product", "product", "chained_energies")

_lock = threading.Lock()
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)


@cache
def host() -> tuple[str, str]:
    """This CPU's name and feature list, as LLVM spells them."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system reports them
        features = ""
    return binding.get_host_cpu_name(), features


@cache
def _loaded(names: tuple[str, ...], itemsize: int, cpu: str, features: str) -> Any:
    """An engine that owns the machine code, which is why this cache never lets go of it."""
    target = binding.Target.from_default_triple()
    machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)

    def build() -> bytes:
        from nipype_reml.engine.native.assembly import module_text

        module = binding.parse_assembly(module_text(names, itemsize, features))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return bytes(machine.emit_object(module))

    key = names, itemsize, cpu, features, machine.triple, llvmlite.__version__
    code = stored(repr(key), build)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@cache
def _prototype(argument_count: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * argument_count)


def compiled(name: str, itemsize: int) -> Callable[..., None]:
    """The kernel ``name`` for floats of that size. Calling it releases the GIL."""
    with _lock:
        engine = _loaded(_LINKED if name in _LINKED else (name,), itemsize, *host())
        count = ctypes.c_int64.from_address(engine.get_global_value_address(f"{name}_arguments"))
        function: Callable[..., None] = _prototype(count.value)(engine.get_function_address(name))
    return function
