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

_submission_token = os.urandom(16)


def submission_token() -> bytes:
    """Random bytes that differ from one submission to the next.

    A workflow hashed with them is never reused whole, so each of its stages is looked up, and
    checked, on its own.
    """
    return _submission_token


def _remove_untrusted_results(cache_root: Path) -> None:
    """Remove our stages' locks, and their folders that are unfinished, failed or altered."""
    for folder in cache_root.glob("python-*"):
        if not (folder / RECORD).exists():  # not one of our stages
            continue
        folder.with_suffix(".lock").unlink(missing_ok=True)
        if (folder / "_error.pklz").exists() or not is_intact(folder):
            shutil.rmtree(folder)


class Submitter(submitter.Submitter):
    """Pydra's ``Submitter``, for a cache that holds our stages.

    It locks the cache while it runs, first removes results that are unfinished, failed or altered,
    and raises errors under every worker. Calling one of our tasks uses it. Use it yourself when
    our tasks are part of a workflow of your own.

    Parameters
    ----------
    worker : str or pydra.workers.base.Worker, optional
        ``"debug"`` runs in this process, ``"cf"`` in a pool of processes, and ``"slurm"`` through
        our ``SlurmWorker``.
    **arguments
        Any other argument of Pydra's ``Submitter`` or of the worker, such as ``cache_root``.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.tasks import DesignLoad, Submitter
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> with Submitter(cache_root=Path("cache").absolute()) as submit:
    ...     result = submit(DesignLoad(matrix=files["matrix"]))
    >>> result.outputs.design.name
    'design.npz'
    """

    def __init__(self, /, worker: Any = "debug", **arguments: Any) -> None:
        if worker == "slurm":
            worker = SlurmWorker
        super().__init__(worker=worker, **arguments)

    def __call__(
        self, task: Any, hooks: Any = None, raise_errors: Any = True, rerun: bool = False
    ) -> Any:
        """Run a task or workflow, reusing the stages whose cached results are intact.

        Parameters
        ----------
        task : pydra.compose.base.Task
            The task or workflow.
        hooks : pydra.engine.hooks.TaskHooks, optional
            Functions to call before and after it.
        raise_errors : bool, optional
            If false, a failure is reported only as ``errored`` in the result.
        rerun : bool, optional
            Compute it even if it is cached.

        Returns
        -------
        pydra.engine.result.Result
            Its attribute ``outputs`` holds the task's outputs.

        Raises
        ------
        InputError
            If another run is using the cache.

        Examples
        --------
        A deleted output is made again:

        >>> from pathlib import Path
        >>> from nipype_reml.simulate import simulate_example
        >>> from nipype_reml.tasks import DesignLoad, Submitter
        >>> files = simulate_example(shape=(6, 6, 4)).write("example")
        >>> with Submitter(cache_root=Path("cache").absolute()) as submit:
        ...     submit(DesignLoad(matrix=files["matrix"])).outputs.design.unlink()
        ...     submit(DesignLoad(matrix=files["matrix"])).outputs.design.exists()
        True
        """
        global _submission_token
        cache_root = Path(self.cache_root)
        with locked(cache_root):
            _remove_untrusted_results(cache_root)
            _submission_token = os.urandom(16)
            return super().__call__(task, hooks=hooks, raise_errors=raise_errors, rerun=rerun)


class UsesSubmitter:
    """A mixin for tasks: calling the task goes through our ``Submitter``."""

    def __call__(self, /, rerun: bool = False, hooks: Any = None, **arguments: Any) -> Any:
        """Run the task, or reuse its cached result.

        Parameters
        ----------
        rerun : bool, optional
            Compute it even if it is cached.
        hooks : pydra.engine.hooks.TaskHooks, optional
            Functions to call before and after it.
        **arguments
            Those of ``Submitter``, such as ``cache_root`` and ``worker``.

        Returns
        -------
        pydra.compose.base.Outputs
            An attribute for each output. It is None if that file was not written.

        Examples
        --------
        >>> from pathlib import Path
        >>> from nipype_reml.simulate import simulate_example
        >>> from nipype_reml.tasks import DesignLoad
        >>> files = simulate_example(shape=(6, 6, 4)).write("example")
        >>> task = DesignLoad(matrix=files["matrix"])
        >>> task(cache_root=Path("cache").absolute(), worker="debug").design.name
        'design.npz'
        """
        with Submitter(**arguments) as submit:
            return submit(self, hooks=hooks, rerun=rerun).outputs


def hash_afresh_when_split(task_class: type[Task]) -> None:
    """Keep a split task from being reused whole.

    Pydra wraps a split task in a workflow, and hashes that by the task's raw values. Those are
    names of files, which stay the same when the files change.
    """

    def serialise(task: Task, cache: Any) -> Iterator[bytes]:
        yield from bytes_repr_task(task, cache)
        yield submission_token()

    register_serializer(task_class)(serialise)
