"""The memory and CPUs to ask of a cluster's scheduler for a stage, and the error if it refuses."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from nipype_reml.errors import InputError
from nipype_reml.io.images.reading import open_dataset
from nipype_reml.io.masks import read_mask
from nipype_reml.options.fit import Options
from nipype_reml.stages.data.memory import MB
from nipype_reml.stages.definition.stage import Stage

_BASE_BYTES = 450 * MB  # the 300 MB that a fit may use beside its data, and the engine's modules
_ENGINE_BYTES = 150 * MB  # the engine's modules, which -maxmem does not cover
_BYTES_PER_THREAD = 16 * MB
# For each of our sbatch options, the user's options that it would conflict with.
_CONFLICTING_OPTIONS = {
    "--mem": re.compile(r"\s--mem(-per-\w+)?[=\s]"),
    "--cpus-per-task": re.compile(r"\s(--cpus-per-\w+[=\s]|-c[\s0-9])"),
}
_SIZING_OPTIONS = ("bold", "mask", "dsort", "jobs", "maxmem")


def _series_bytes(options: Options) -> int:
    """The size of the masked data and the -dsort regressors, in single precision."""
    dataset = open_dataset(options.bold)
    if options.mask:
        n_voxels = int(read_mask(options.mask, dataset.space, dataset.name).sum())
    else:
        n_voxels = dataset.space.size
    return dataset.held_bytes + 4 * n_voxels * len(dataset) * (1 + len(options.dsort))


def memory_for_data(data_bytes: int, jobs: int) -> int:
    """The bytes that an engine's process needs to hold that much data, with no cap."""
    return _BASE_BYTES + _BYTES_PER_THREAD * jobs + int(1.25 * data_bytes)


def memory_needed(stage: Stage, inputs: Mapping[str, Any]) -> int:
    """The bytes to ask of a scheduler, from those of a stage's inputs that are known so far."""
    if stage.memory:
        return _ENGINE_BYTES + stage.memory(inputs)
    options = Options(**{name: inputs[name] for name in _SIZING_OPTIONS if name in inputs})
    data_bytes = 0
    # A faulty input is for the stage itself to report.
    with suppress(InputError, OSError):
        if options.bold and "mask" in stage.options:  # only the scan and the fit hold the series
            data_bytes = _series_bytes(options)
        elif inputs.get("fit"):
            data_bytes = os.path.getsize(inputs["fit"])
    needed = memory_for_data(data_bytes, options.jobs or 1)
    if options.maxmem:
        return min(needed, options.maxmem + _ENGINE_BYTES)
    return needed


def sbatch_options(memory: int, threads: int) -> list[str]:
    """The options of Slurm's sbatch that ask for ``memory`` bytes and ``threads`` CPUs."""
    return [f"--mem={memory // MB}M", f"--cpus-per-task={threads}"]


def unless_asked(options: Sequence[str], users_arguments: str) -> list[str]:
    """Our `sbatch_options`, less those of a kind that the user has asked for.

    sbatch would keep our --mem over theirs, and would refuse it beside their --mem-per-cpu.

    >>> unless_asked(["--mem=900M", "--cpus-per-task=1"], "-p short --mem-per-cpu 4G")
    ['--cpus-per-task=1']
    """
    kept = []
    for option in options:
        flag, _, _ = option.partition("=")
        if not _CONFLICTING_OPTIONS[flag].search(f" {users_arguments} "):
            kept.append(option)
    return kept


def refusal(output: str) -> InputError:
    """The error to show, from the ``output`` of a scheduler's command that refused a job."""
    lines = [line.strip() for line in output.strip().splitlines()]
    return InputError(f"the cluster refused a job: {'; '.join(lines)}")
