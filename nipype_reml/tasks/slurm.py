"""Pydra's Slurm worker, with each job's own needs."""

import asyncio
from pathlib import Path
from typing import Any

from pydra.workers import slurm

from nipype_reml.stages.data.scheduler_requests import memory_needed, sbatch_options

_SUBMITTED: dict[Path, asyncio.Future[Any]] = {}


class SlurmWorker(slurm.SlurmWorker):
    """Asks for the memory and CPUs that each stage needs. ``sbatch_args`` take precedence."""

    _plugin_name = "slurm"

    async def run(self, job: Any, rerun: bool = False) -> Any:
        """A stage that several splits share is submitted once, not queued to wait on its lock."""
        if job.cache_dir not in _SUBMITTED:
            _SUBMITTED[job.cache_dir] = asyncio.ensure_future(super().run(job, rerun))
        try:
            return await _SUBMITTED[job.cache_dir]
        finally:
            _SUBMITTED.pop(job.cache_dir, None)

    def _prepare_runscripts(self, job: Any, *arguments: Any, **more: Any) -> tuple[Path, Path]:
        folder, script = super()._prepare_runscripts(job, *arguments, **more)
        if stage := getattr(job.task, "declaration", None):
            inputs = job.task.given()
            options = sbatch_options(memory_needed(stage, inputs), inputs.get("jobs", 1))
            first, rest = script.read_text().split("\n", 1)
            script.write_text("\n".join([first, *(f"#SBATCH {word}" for word in options), rest]))
        return folder, script
