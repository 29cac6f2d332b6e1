"""Choose between the compiled kernels and their NumPy twins.

Some systems let no process execute memory that it has written (PR_SET_MDWE, SELinux, systemd's
MemoryDenyWriteExecute). LLVM does not report that refusal, and the first call of its code would
crash. So the permission is tried before each kernel is loaded, and after a refusal the twins run.
"""

import ctypes
import mmap
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from nipype_reml.engine.native.tiles import PANEL
from nipype_reml.errors import log

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_use_twins = False
_warned = threading.Lock()  # taken by the one thread that warns, and never released


class _ExecutionDenied(Exception):
    """A kernel cannot be loaded, because memory cannot be made executable."""


def can_execute_memory() -> bool:
    """Whether a writable page can be made executable, as LLVM will make its own."""
    mprotect = ctypes.CDLL(None).mprotect
    mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    with mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as page:
        start = ctypes.addressof(ctypes.c_char.from_buffer(page))
        return bool(mprotect(start, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_EXEC) == 0)


@cache
def machine_code(name: str, dtype: DTypeLike = np.float64) -> Callable[..., None]:
    """The compiled kernel ``name``, for a function that is decorated by `with_twin`.

    LLVM is imported late, so that contrasts from a saved fit start without it.
    """
    if not can_execute_memory():
        raise _ExecutionDenied
    from nipype_reml.engine.native.compiler import compiled

    return compiled(name, np.dtype(dtype).itemsize)


def vector_lanes() -> int:
    """The number of doubles that the kernels take at once. The twins take any number."""
    if _use_twins:
        return PANEL
    return _host_lanes()


@cache
def _host_lanes() -> int:
    from nipype_reml.engine.native.compiler import host

    return host().register_bytes // 8


def _warn_once() -> None:
    # While the log is muted, keep the warning for a later call.
    if not log.disabled and _warned.acquire(blocking=False):
        log.warning(
            "this system forbids executable memory, so NumPy stands in for the compiled kernels. "
            "The results agree to rounding, but take much longer"
        )


def with_twin(
    twin: Callable[Arguments, Result],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate the function that calls a kernel, so that ``twin`` runs where the kernel cannot.

    The function must ask for its `machine_code` before it changes any of its arguments.
    """

    def decorate(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(call)
        def run(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            global _use_twins
            if not _use_twins:
                try:
                    return call(*arguments, **keywords)
                except _ExecutionDenied:
                    _use_twins = True
            _warn_once()
            with np.errstate(all="ignore"):  # kernels pass on NaN and infinity in silence
                return twin(*arguments, **keywords)

        return run

    return decorate
