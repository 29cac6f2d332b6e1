"""Emit kernels for one CPU."""

from collections.abc import Sequence

from llvmlite import ir

from nipype_reml.engine.native import kernels, lanes
from nipype_reml.engine.native.builder import INDEX, Code
from nipype_reml.engine.native.kernels import Target


def _target(itemsize: int, features: str) -> Target:
    """Fill about half the vector registers with sums."""
    present = features.split(",")
    if "+avx512f" in present:
        return Target(itemsize, register_bytes=64, vectors=4)
    if "+avx" in present:
        return Target(itemsize, register_bytes=32, vectors=2)
    return Target(itemsize, register_bytes=16, vectors=2 if "+sse2" in present else 4)


def module_text(names: Sequence[str], itemsize: int, features: str) -> str:
    """These kernels as LLVM assembly, each with a constant that counts its arguments."""
    module = ir.Module()
    for name in names:
        emit = getattr(kernels, name, None) or getattr(lanes, name)
        count = emit.__code__.co_argcount - 2
        ir.GlobalVariable(module, INDEX, f"{name}_arguments").initializer = INDEX(count)
        code = Code(module, name, count)
        emit(code, _target(itemsize, features), *code.arguments)
        code.builder.ret_void()
    return str(module)
