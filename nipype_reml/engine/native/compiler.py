"""Compile kernels with LLVM, and load their machine code as Python callables."""

import ctypes
import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite
from llvmlite import binding

from nipype_reml.engine.native.code_cache import stored

# LLVM is not thread-safe, and a forked child must not inherit the lock while it is held.
_lock = threading.Lock()
os.register_at_fork(
    before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
)


class Cpu(NamedTuple):
    """What to compile for: LLVM's name and feature list, and the layout of the vector loops."""

    name: str
    features: str
    register_bytes: int
    vectors: int  # side by side in each of the BLOCK rows

    @classmethod
    def of(cls, name: str, features: str) -> "Cpu":
        """Choose a layout that fills about half of the vector registers with sums."""
        enabled = features.split(",")
        if "+avx512f" in enabled:
            return cls(name, features, register_bytes=64, vectors=4)
        if "+avx" in enabled:
            return cls(name, features, register_bytes=32, vectors=2)
        if "+sse2" in enabled:
            return cls(name, features, register_bytes=16, vectors=2)
        return cls(name, features, register_bytes=16, vectors=4)  # ARM has 32 registers


@cache
def host() -> Cpu:
    """The CPU that this process runs on."""
    with _lock:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # not every system reports them
            features = ""
        return Cpu.of(binding.get_host_cpu_name(), features)


def target_machine(cpu: Cpu) -> Any:
    """LLVM's code generator for a CPU of the host's architecture. Call `host` first."""
    target = binding.Target.from_default_triple()
    return target.create_target_machine(cpu=cpu.name, features=cpu.features, opt=2, jit=True)


def parsed_module(name: str, itemsize: int, cpu: Cpu, machine: Any) -> Any:
    """One kernel as an LLVM module, ready for ``machine`` to compile."""
    from nipype_reml.engine.native.assembly import module_text  # not needed with a warm cache

    module = binding.parse_assembly(module_text(name, itemsize, cpu.register_bytes, cpu.vectors))
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    return module


@cache
def _engine(name: str, itemsize: int, cpu: Cpu) -> Any:
    """An engine that owns the machine code, which is why this cache never lets go of it."""
    machine = target_machine(cpu)

    def build() -> bytes:
        return bytes(machine.emit_object(parsed_module(name, itemsize, cpu, machine)))

    key = name, itemsize, cpu, machine.triple, llvmlite.__version__
    code = stored(repr(key), build)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def compiled(name: str, itemsize: int) -> Callable[..., None]:
    """The kernel ``name`` for floats of ``itemsize`` bytes. Calling it releases the GIL."""
    cpu = host()
    with _lock:
        engine = _engine(name, itemsize, cpu)
        count_address = engine.get_global_value_address(f"{name}_arguments")
        argument_types = [ctypes.c_int64] * ctypes.c_int64.from_address(count_address).value
        prototype = ctypes.CFUNCTYPE(None, *argument_types)
        return prototype(engine.get_function_address(name))
