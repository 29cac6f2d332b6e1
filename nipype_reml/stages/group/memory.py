"""How a group test keeps to a cap on memory. No result depends on it."""

from typing import NamedTuple

from nipype_reml.engine.threads import Workers
from nipype_reml.errors import log
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.memory import MB, workers_for

STORE_BYTES = 64 * MB  # an array of the subjects' maps that is larger waits on disk
_INTERPRETER_BYTES = 230 * MB  # with SciPy, Matplotlib, and a few contrasts' maps
_PERMUTATION_BYTES = 170 * MB  # a round of relabelled maps, and their clusters
_THREAD_BYTES = 80 * MB  # a block's arrays, which `GroupDesign.block_size` bounds
_STORES = 6  # effects and variances, as they are read, stored and permuted


class GroupBudget(NamedTuple):
    """The threads to use, and the bytes that each array of the subjects' maps may take."""

    workers: Workers
    store_bytes: int


def group_budget(options: Options, permutes: bool) -> GroupBudget:
    """Give half of what ``options.maxmem`` leaves to threads, and the rest to the maps."""
    workers = workers_for(options)
    if options.maxmem is None:
        return GroupBudget(workers, STORE_BYTES)
    free_bytes = options.maxmem - _INTERPRETER_BYTES - permutes * _PERMUTATION_BYTES
    if free_bytes < _THREAD_BYTES:
        log.warning(
            "the memory limit is %d MB, but the group level may need up to %d MB",
            options.maxmem // MB,
            (options.maxmem - free_bytes + _THREAD_BYTES) // MB,
        )
    jobs = max(min(workers.jobs, free_bytes // 2 // _THREAD_BYTES), 1)
    store_bytes = max(free_bytes - jobs * _THREAD_BYTES, 0) // _STORES
    return GroupBudget(Workers(jobs), min(store_bytes, STORE_BYTES))
