"""How many subjects to run at once, and the CPUs and memory that each gets.

Running subjects in parallel uses the CPUs better than threads within a subject do, because the
figures and much of the writing use only one CPU. But each subject needs memory of its own.
"""

import math
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nipype_reml.bids.plan.records import PlannedFit, SubjectPlan, results_of
from nipype_reml.errors import InputError, muted
from nipype_reml.io.masks import read_mask
from nipype_reml.options.fit import Options
from nipype_reml.report.remlfit_report import report_bytes, warn_of_memory
from nipype_reml.stages.data.memory import MB, saved_record_bytes
from nipype_reml.stages.data.scheduler_requests import memory_for_data

_PARENT_BYTES = 150 * MB
_BYTES_PER_MAPPED_VOXEL = 28  # its estimate, variance and statistic, as measured
_MOST_DRAWING = 4  # each takes memory of its own
# For each version of control groups: its name in /proc/self/cgroup, its folder and its limit.
_CGROUPS = (
    ("", "sys/fs/cgroup", "memory.max"),
    ("memory", "sys/fs/cgroup/memory", "memory.limit_in_bytes"),
)


class ResourceShare(NamedTuple):
    """``processes`` subjects run at once, each with ``jobs`` threads and ``maxmem`` bytes."""

    processes: int
    jobs: int
    maxmem: int | None

    @property
    def n_drawing(self) -> int:
        """The processes that draw a subject's figures. With a memory limit, there is only one."""
        if sys.platform != "linux" or self.maxmem:
            return 1
        return min(self.jobs, _MOST_DRAWING)


def _cgroup_limit_files(root: Path) -> Iterator[Path]:
    """The memory-limit files of this process's control groups, and of their parents."""
    memberships = (root / "proc/self/cgroup").read_text()
    for controller, folder, name in _CGROUPS:
        for group in re.findall(rf"^\d+:{controller}:/(.*)$", memberships, re.M):
            for level in (Path(group), *Path(group).parents):
                yield root / folder / level / name


def _memory_limits(root: Path) -> Iterator[int]:
    """What is free on the machine, and the limits of a container or a cluster's job."""
    with suppress(OSError):
        meminfo = (root / "proc/meminfo").read_text()
        for kilobytes in re.findall(r"MemAvailable:\s*(\d+)", meminfo):
            yield 1024 * int(kilobytes)
    with suppress(OSError):
        for path in _cgroup_limit_files(root):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int(path.read_text())


def available_memory(root: Path = Path("/")) -> int:
    """The bytes that this process and its children may take; 0 if the system does not say."""
    return min(_memory_limits(root), default=0)


def _n_voxels(fit: PlannedFit) -> int:
    """An upper bound on a fit's voxels: those of its first mask, or else of the whole grid."""
    if fit.masks:
        with muted(), suppress(InputError, OSError):  # BoldPrep reports a faulty mask
            return int(np.count_nonzero(read_mask(fit.masks[0], fit.space, "")))
    return fit.space.size


def _data_bytes(fit: PlannedFit) -> int:
    """The size of a fit's masked data, in single precision."""
    return 4 * _n_voxels(fit) * fit.design.timeline.n_volumes


def _n_maps(plan: SubjectPlan) -> int:
    return sum(len(result.weights) for result in results_of(plan.models))


def _report_bytes(plan: SubjectPlan) -> int:
    """The memory of a subject's report, which holds all its maps at once."""
    fit = max(plan.fits, key=lambda fit: fit.space.size)
    map_bytes = _n_maps(plan) * _n_voxels(fit) * _BYTES_PER_MAPPED_VOXEL
    return report_bytes(fit.design, fit.space) + map_bytes


def publishing_bytes(plan: SubjectPlan, options: Options) -> int:
    """The memory of publishing a subject: their report, and the betas of their fits."""
    betas = sum(8 * _n_voxels(fit) * fit.design.n_columns for fit in plan.fits)
    return _report_bytes(plan) + min(betas, saved_record_bytes(options))


def warn_of_reports(plans: Sequence[SubjectPlan], maxmem: int) -> None:
    """Warn if ``maxmem`` is too little for the report that has the most maps."""
    plan = max(plans, key=_n_maps)
    warn_of_memory("--mem leaves each subject", maxmem, _report_bytes(plan))


def _largest_data_bytes(plans: Sequence[SubjectPlan]) -> int:
    largest = 0
    for plan in plans:
        for fit in plan.fits:
            largest = max(largest, _data_bytes(fit))
    return largest


def _usable_memory(maxmem: int | None) -> int:
    """The smaller of the available memory and ``maxmem``; 0 if neither is known."""
    known_limits = filter(None, [available_memory(), maxmem])
    return min(known_limits, default=0)


def share_out(plans: Sequence[SubjectPlan], n_cpus: int, maxmem: int | None) -> ResourceShare:
    """Run as many subjects at once as there are CPUs, if the largest fits in memory that often.

    Only Linux runs several, since forking is not safe elsewhere.
    """
    processes = min(len(plans), n_cpus) if sys.platform == "linux" else 1
    if processes > 1:
        threads = math.ceil(n_cpus / processes)
        needed = memory_for_data(_largest_data_bytes(plans), threads)
        processes = min(processes, (_usable_memory(maxmem) - _PARENT_BYTES) // needed)
    if processes <= 1:
        return ResourceShare(1, n_cpus, maxmem)
    subject_maxmem = (maxmem - _PARENT_BYTES) // processes if maxmem else None
    return ResourceShare(processes, n_cpus // processes, subject_maxmem)
