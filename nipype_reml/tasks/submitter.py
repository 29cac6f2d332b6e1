"""Submit tasks so that Pydra's cache gives no stale, damaged or failed result."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydra.compose.base.task import Task, bytes_repr_task
from pydra.engine import submitter
from pydra.utils.hash import register_serializer

from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.cache.records import RECORD, is_intact
from nipype_reml.tasks.slurm import SlurmWorker

_submission = os.urandom(16)


def submission() -> bytes:
    """Differs from one submission to the next. A workflow hashed with it is never reused whole,
    so each of its stages is looked up, and checked, on its own.
    """
    return _submission


def _sweep(cache_root: Path) -> None:
    """Remove our stages' folders that are unfinished, failed or altered, with their locks."""
    for folder in cache_root.glob("python-*"):
        if (folder / RECORD).exists():
            folder.with_suffix(".lock").unlink(missing_ok=True)
            if (folder / "_error.pklz").exists() or not is_intact(folder):
                shutil.rmtree(folder)


class Submitter(submitter.Submitter):
    """Pydra's Submitter, for a cache that holds our stages.

    It takes the cache for itself while it runs, clears what cannot be trusted, raises errors
    under every worker, and asks Slurm for the memory and CPUs that each stage needs.
    """

    def __init__(self, /, worker: Any = "debug", **arguments: Any) -> None:
        super().__init__(worker=SlurmWorker if worker == "slurm" else worker, **arguments)

    def __call__(
        self, task: Any, hooks: Any = None, raise_errors: Any = True, rerun: bool = False
    ) -> Any:
        global _submission
        with locked(Path(self.cache_root)):
            _sweep(Path(self.cache_root))
            _submission = os.urandom(16)
            return super().__call__(task, hooks=hooks, raise_errors=raise_errors, rerun=rerun)


class Checked:
    """Calling the task goes through our `Submitter`."""

    def __call__(self, /, rerun: bool = False, hooks: Any = None, **arguments: Any) -> Any:
        with Submitter(**arguments) as submit:
            return submit(self, hooks=hooks, rerun=rerun).outputs


def hash_afresh_when_split(task_class: type[Task]) -> None:
    """Pydra wraps a split task in a workflow, and hashes that by the task's raw values."""

    def serialise(task: Task, cache: Any) -> Iterator[bytes]:
        yield from bytes_repr_task(task, cache)
        yield submission()

    register_serializer(task_class)(serialise)
