"""How many subjects to run at once, and the CPUs and memory that each gets.

Subjects side by side use CPUs better than threads within one do, because a subject's figures and
much of its writing take only one. But each needs its own memory.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nipype_reml.bids.plan.records import PlannedFit, SubjectPlan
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
    """``processes`` subjects run at once, each with ``jobs`` threads and the cap ``maxmem``."""

    processes: int
    jobs: int
    maxmem: int | None

    @property
    def n_drawing(self) -> int:
        """The processes that draw a subject's figures. A cap has room for only one."""
        return min(self.jobs, _MOST_DRAWING) if sys.platform == "linux" and not self.maxmem else 1


def _memory_limits(root: Path) -> Iterator[int]:
    """What is free on the machine, and the limits of a container or a cluster's job."""
    with suppress(OSError):
        for kilobytes in re.findall(r"MemAvailable:\s*(\d+)", (root / "proc/meminfo").read_text()):
            yield 1024 * int(kilobytes)
    with suppress(OSError):
        memberships = (root / "proc/self/cgroup").read_text()
        for controller, folder, name in _CGROUPS:
            for group in re.findall(rf"^\d+:{controller}:/(.*)$", memberships, re.M):
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):  # absent, or "max"
                        yield int((root / folder / level / name).read_text())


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
    return sum(len(result.weights) for model in plan.models for result in model.results)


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


def share_out(plans: Sequence[SubjectPlan], n_cpus: int, maxmem: int | None) -> ResourceShare:
    """Run as many subjects at once as there are CPUs, if the largest fits in memory that often.

    Only Linux runs several, since forking is not safe elsewhere.
    """
    processes = min(len(plans), n_cpus) if sys.platform == "linux" else 1
    if processes > 1:
        largest = max((_data_bytes(fit) for plan in plans for fit in plan.fits), default=0)
        needed = memory_for_data(largest, -(-n_cpus // processes))
        memory = available_memory()
        if maxmem:
            memory = min(memory, maxmem) if memory else maxmem
        processes = min(processes, (memory - _PARENT_BYTES) // needed)
    if processes <= 1:
        return ResourceShare(1, n_cpus, maxmem)
    subject_cap = (maxmem - _PARENT_BYTES) // processes if maxmem else None
    return ResourceShare(processes, n_cpus // processes, subject_cap)
