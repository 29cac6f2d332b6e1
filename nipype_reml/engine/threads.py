"""Run independent tasks on a pool of threads, and report how far they are."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

from nipype_reml.errors import InputError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Called with the name of a step, and the share of that step that has just been finished.
Progress = Callable[[str, float], None]

BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_blas_loaded_serial = False


def load_blas_serial() -> None:
    """For commands: keep BLAS from starting threads at all, if NumPy has not loaded it yet."""
    global _blas_loaded_serial
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
        _blas_loaded_serial = True


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> Any:
    """Finding the loaded libraries is slow, so it is done again only after further imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[Any]:
    """A context that limits BLAS to one thread.

    The threads of `Workers` already fill the CPUs, and the rounding of BLAS's sums depends on its
    number of threads.
    """
    if _blas_loaded_serial:
        return nullcontext()
    limits: AbstractContextManager[Any] = _thread_pools(len(sys.modules)).limit(
        limits=1, user_api="blas"
    )
    return limits


def _count_in(variable: str) -> int:
    """The positive number that an environment variable starts with, or else 0."""
    setting = os.environ.get(variable, "").split(",")[0].strip()
    return int(setting) if setting.isdecimal() else 0


def default_jobs() -> int:
    """OMP_NUM_THREADS, or else the CPUs that affinity, a cgroup's quota and Slurm all allow."""
    if n_threads := _count_in("OMP_NUM_THREADS"):
        return n_threads
    from loky import cpu_count

    n_cpus: int = cpu_count()
    allocated = _count_in("SLURM_CPUS_PER_TASK") or _count_in("SLURM_CPUS_ON_NODE")
    return min(n_cpus, allocated or n_cpus)


def no_progress(step: str, share: float) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True)
class Workers:
    """The number of threads to use, and the function that progress is reported to."""

    jobs: int = field(default_factory=default_jobs)
    progress: Progress = no_progress

    def __post_init__(self) -> None:
        if self.jobs < 1:
            raise InputError(f"the number of jobs must be at least 1, not {self.jobs}")

    def part(self, share: float) -> "Workers":
        """The same workers, for a part of the work that counts as ``share`` of each step."""

        def scaled_progress(step: str, share_of_part: float) -> None:
            self.progress(step, share_of_part * share)

        return Workers(self.jobs, scaled_progress)

    def map(self, work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yield ``work(task)`` for each of the ``tasks``, in their order.

        The threads run only about two tasks each ahead of the caller, which bounds the memory
        that outcomes take. No thread outlives the iteration, so the process can fork afterwards.
        """
        if self.jobs == 1:
            yield from map(work, tasks)
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        pool = ThreadPoolExecutor(self.jobs)
        pending: deque[Future[Outcome]] = deque()
        try:
            for task in tasks:
                pending.append(pool.submit(work, task))
                if len(pending) > 2 * self.jobs:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
