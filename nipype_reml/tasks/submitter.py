"""Submit tasks so that Pydra's cache gives no stale, damaged or failed result."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

from pydra.engine import submitter

from nipype_reml.stages.cache.locks import locked
from nipype_reml.stages.cache.records import is_intact, read_record
from nipype_reml.tasks._compat import ERROR_FILE, hash_cache, no_audit
from nipype_reml.tasks.slurm import SlurmWorker

_NO_AUDIT = no_audit()


@contextmanager
def _hash_cache_within(cache_root: Path) -> Iterator[None]:
    """Keep Pydra's file hashes in ``cache_root``, if its usual folder is not writable."""
    cache_class = hash_cache()
    variable = getattr(cache_class, "LOCATION_ENV_VAR", "")
    try:
        is_usable = not variable or variable in os.environ
        is_usable = is_usable or os.access(cache_class().location, os.W_OK)
    except OSError:
        is_usable = False
    if is_usable:
        yield
        return
    os.environ[variable] = str(cache_root / "hashes")
    try:
        yield
    finally:
        del os.environ[variable]


def _remove_untrusted_results(cache_root: Path) -> None:
    """Remove our stages' locks, and their folders that are unfinished, failed or altered."""
    for folder in cache_root.glob("python-*"):
        record = read_record(folder)
        is_our_stage = "stage" in record and "state" in record
        if not is_our_stage:
            continue
        folder.with_suffix(".lock").unlink(missing_ok=True)
        if (folder / ERROR_FILE).exists() or not is_intact(folder):
            shutil.rmtree(folder)


class Submitter(submitter.Submitter):
    """Run tasks as Pydra's ``Submitter`` does, with a locked and checked cache.

    It locks the cache while it runs, first removes results that are unfinished, failed or altered,
    and raises errors under every worker. Calling one of our tasks uses it. Prefer it to Pydra's
    own when our tasks are part of a workflow of yours. See docs/pipelines.md.

    Parameters
    ----------
    worker : str or pydra.workers.base.Worker, optional
        ``"debug"`` runs in this process, ``"cf"`` in a pool of processes, and ``"slurm"`` through
        our `SlurmWorker`.
    **arguments
        Any other argument of `pydra.engine.submitter.Submitter` or of the worker, such as
        ``cache_root``, the folder of the cache.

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
        cache_root = Path(self.cache_root)
        with locked(cache_root), _hash_cache_within(cache_root):
            _remove_untrusted_results(cache_root)
            return super().__call__(task, hooks=hooks, raise_errors=raise_errors, rerun=rerun)


def _taking_rerun_first(call: Callable[..., Any]) -> Callable[..., Any]:
    """Also accept release 0.1.0's positional arguments, ``rerun`` and ``hooks``.

    A first argument that is a bool or an int cannot be a ``cache_root``, so it is ``rerun``.
    """

    @wraps(call)
    def call_in_either_order(task: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if arguments and isinstance(arguments[0], int):
            by_name = dict(zip(("rerun", "hooks"), arguments, strict=False))
            return call(task, **by_name, **keywords)
        return call(task, *arguments, **keywords)

    return call_in_either_order


class UsesSubmitter:
    """A mixin for tasks: calling the task goes through our ``Submitter``."""

    @_taking_rerun_first
    def __call__(
        self,
        /,
        cache_root: Any = None,
        worker: Any = "debug",
        environment: Any = None,
        rerun: bool = False,
        readonly_caches: Any = None,
        audit_flags: Any = _NO_AUDIT,
        messengers: Any = None,
        messenger_args: Any = None,
        hooks: Any = None,
        **arguments: Any,
    ) -> Any:
        """Run the task, or reuse its cached result.

        Parameters
        ----------
        cache_root : path-like, optional
            The folder of the cache.
        worker : str or pydra.workers.base.Worker, optional
            Where to run it: "debug" in this process, "cf" in a pool of processes, or "slurm".
        environment : pydra.environments.base.Environment, optional
            The software environment to run it in, such as a container.
        readonly_caches : list of path-like, optional
            Further caches in which to look for results. Nothing is written to them.
        audit_flags, messengers, messenger_args : optional
            A setting for recording provenance. See `pydra.engine.submitter.Submitter`.
        rerun : bool, optional
            Compute it even if it is cached.
        hooks : pydra.engine.hooks.TaskHooks, optional
            Functions to call before and after it.
        **arguments
            Any other argument of `Submitter` or of the worker, such as ``sbatch_args``.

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
        with Submitter(
            cache_root=cache_root,
            worker=worker,
            environment=environment,
            readonly_caches=readonly_caches,
            audit_flags=audit_flags,
            messengers=messengers,
            messenger_args=messenger_args,
            **arguments,
        ) as submit:
            return submit(self, hooks=hooks, rerun=rerun).outputs
