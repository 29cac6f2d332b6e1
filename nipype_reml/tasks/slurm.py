"""Pydra's Slurm worker, extended to request the memory and CPUs that each stage needs."""

import asyncio
from pathlib import Path
from typing import Any

from nipype_reml.stages.data.scheduler_requests import memory_needed, sbatch_options, unless_asked
from nipype_reml.tasks._compat import SlurmWorkerWithRequests
from nipype_reml.tasks.freshness import stage_of

_RUNNING_BY_FOLDER: dict[Path, asyncio.Future[Any]] = {}


class SlurmWorker(SlurmWorkerWithRequests):
    """A Pydra worker that asks Slurm for the memory and CPUs that each stage needs.

    ``worker="slurm"`` selects it, in the call of one of our tasks or in our `Submitter`.
    See docs/cluster.md.

    Parameters
    ----------
    loop : asyncio.AbstractEventLoop, optional
        The event loop. The submitter sets it.
    poll_delay : int, optional
        Seconds between checks on a job.
    sbatch_args : str, optional
        Options of ``sbatch`` for every job. They take precedence over the estimated needs.
    error : dict, optional
        Where Pydra notes each job's error file. Leave it unset.

    Examples
    --------
    >>> from nipype_reml.tasks import SlurmWorker, Submitter
    >>> submitter = Submitter(worker="slurm", cache_root="cache", sbatch_args="-p short")
    >>> isinstance(submitter.worker, SlurmWorker), submitter.worker.sbatch_args
    (True, '-p short')
    """

    async def run(self, job: Any, rerun: bool = False) -> Any:
        """Submit a job, and wait for its end. The submitter calls this.

        A stage that several splits share is submitted once, not queued to wait on its own lock.

        Parameters
        ----------
        job : pydra.engine.job.Job
            The job to submit.
        rerun : bool, optional
            Compute it even if it is cached.

        Returns
        -------
        object
            What Pydra's own Slurm worker returns for the job.
        """
        if stage_of(job.task) is None:
            return await super().run(job, rerun)
        self._check_requests()
        folder = job.cache_dir
        if folder not in _RUNNING_BY_FOLDER:
            _RUNNING_BY_FOLDER[folder] = asyncio.ensure_future(super().run(job, rerun))
        try:
            return await _RUNNING_BY_FOLDER[folder]
        finally:
            _RUNNING_BY_FOLDER.pop(folder, None)

    def _requests(self, job: Any) -> list[str]:
        stage = stage_of(job.task)
        if stage is None:  # not one of our tasks
            return []
        inputs = job.task.given()
        options = sbatch_options(memory_needed(stage, inputs), inputs.get("jobs", 1))
        return unless_asked(options, self.sbatch_args)
