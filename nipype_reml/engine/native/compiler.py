"""Turn a kernel into a callable. It takes milliseconds, so nothing is cached on disk."""

import ctypes
import inspect
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir

from nipype_reml.engine.native import kernels
from nipype_reml.engine.native.builder import Code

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


def _target(itemsize: int, features: str) -> kernels.Target:
    """Fill about half the vector registers with sums."""
    present = features.split(",")
    if "+avx512f" in present:
        return kernels.Target(itemsize, register_bytes=64, vectors=4)
    if "+avx" in present:
        return kernels.Target(itemsize, register_bytes=32, vectors=2)
    return kernels.Target(itemsize, register_bytes=16, vectors=2 if "+sse2" in present else 4)


@cache
def _compile(
    names: tuple[str, ...], itemsize: int, cpu: str, features: str
) -> tuple[dict[str, Callable[..., None]], Any]:
    module, counts = ir.Module(), {}
    for name in names:
        emit = getattr(kernels, name)
        counts[name] = len(inspect.signature(emit).parameters) - 2
        code = Code(module, name, counts[name])
        emit(code, _target(itemsize, features), *code.arguments)
        code.builder.ret_void()
    machine = binding.Target.from_default_triple().create_target_machine(
        cpu=cpu, features=features, opt=2, jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    functions: dict[str, Callable[..., None]] = {
        name: ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * count)(engine.get_function_address(name))
        for name, count in counts.items()
    }
    return functions, engine  # the engine owns the machine code, so the cache must hold it


def compiled(name: str, itemsize: int) -> Callable[..., None]:
    """The kernel ``name`` for floats of that size. Calling it releases the GIL."""
    with _lock:
        return _compile(_LINKED if name in _LINKED else (name,), itemsize, *host())[0][name]
