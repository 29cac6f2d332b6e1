"""Find a kernel by its name, and emit it as LLVM assembly."""

from collections.abc import Callable
from inspect import isfunction

from llvmlite import ir

from nipype_reml.engine.native import kernels, lanes, scalar
from nipype_reml.engine.native.builder import INDEX, CompileTarget, emit_function

# Every public function that these modules define is a kernel.
EMITTERS: dict[str, Callable[..., None]] = {
    name: function
    for module in (kernels, lanes, scalar)
    for name, function in vars(module).items()
    if isfunction(function) and function.__module__ == module.__name__ and not name.startswith("_")
}


def module_text(name: str, itemsize: int, register_bytes: int, vectors: int) -> str:
    """The kernel ``name``, and a constant ``{name}_arguments`` that counts its arguments."""
    module = ir.Module()
    function = emit_function(
        module, EMITTERS[name], CompileTarget(itemsize, register_bytes, vectors)
    )
    argument_count = ir.GlobalVariable(module, INDEX, f"{name}_arguments")
    argument_count.initializer = INDEX(len(function.args))
    return str(module)
