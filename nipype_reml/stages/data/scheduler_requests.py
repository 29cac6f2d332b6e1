"""The memory that a stage will need, for schedulers."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import open_dataset, read_mask
from nipype_reml.stages.data.memory import MB
from nipype_reml.stages.definition.options import Options
from nipype_reml.stages.definition.stage import Stage

_BASE = 450 * MB  # the 300 MB that a fit may use beside its data, and the engine's own modules
_PER_THREAD = 16 * MB


def _data_bytes(options: Options) -> int:
    dataset = open_dataset(options.bold)
    space = dataset.space
    count = int(read_mask(options.mask, space, dataset.name).sum()) if options.mask else space.size
    return dataset.held_bytes + 4 * count * len(dataset) * (1 + len(options.dsort))


def memory_needed(stage: Stage, inputs: Mapping[str, Any]) -> int:
    """Bytes, from those of a stage's inputs that are known so far."""
    names = ("bold", "mask", "dsort", "jobs", "maxmem")
    options, size = Options(**{name: inputs[name] for name in names if name in inputs}), 0
    # A faulty input is for the stage itself to report.
    with suppress(InputError, OSError):
        if options.bold and "jobs" in stage.options:
            size = _data_bytes(options)
        elif inputs.get("fit"):
            size = os.path.getsize(inputs["fit"])
    needed = _BASE + _PER_THREAD * (options.jobs or 1) + int(1.25 * size)
    return min(needed, options.maxmem + 150 * MB) if options.maxmem else needed


def sbatch_options(memory: int, threads: int) -> list[str]:
    return [f"--mem={memory // MB}M", f"--cpus-per-task={threads}"]
