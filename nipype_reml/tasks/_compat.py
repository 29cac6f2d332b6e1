"""All that we use of Pydra beyond its documented interface.

If a later Pydra lacks one of these names, only what needs it fails, and says why. Two methods that
we override are private too: ``_compute_hashes`` and ``_prepare_runscripts``. Each is wrapped here.
"""

import re
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydra.compose import python

from nipype_reml.errors import InputError, log
from nipype_reml.stages.data.scheduler_requests import refusal

# The files in a job's folder of the cache.
RESULT_FILE = "_result.pklz"
JOB_FILE = "_job.pklz"
ERROR_FILE = "_error.pklz"
# Pydra pickles a finished workflow with its expanded graph, and so with the tasks at every depth.
GRAPH_KEY = b"exec_graph"
FOLDER_OR_LOCK = r"(?:python|workflow)-[0-9a-f]{32}(?:\S*\.lock)?"


def _optional_name(module: str, name: str) -> Any:
    """A name in one of Pydra's modules, or None."""
    try:
        return getattr(import_module(f"pydra.{module}"), name, None)
    except ImportError:
        return None


def _missing_name_message(name: str, consequence: str) -> str:
    return (
        f"Pydra {version('pydra')} lacks {name}, so {consequence}. Install a version that "
        "nipype-reml supports, for example with: pip install pydra==1.0a12"
    )


def _required_name(module: str, name: str, consequence: str) -> Any:
    found = _optional_name(module, name)
    if found is None:
        raise InputError(_missing_name_message(f"{module}.{name}", consequence))
    return found


@cache
def warn_of_stale_results(cause: str) -> None:
    log.warning(
        "this version of Pydra is not one that nipype-reml supports (%s), so a cached "
        "result of a nipype-reml task may be out of date. Use an empty cache_root, or "
        "rerun=True. Other tasks are not affected",
        cause,
    )


def is_lazy(value: Any) -> bool:
    """Whether a value stands for an output of a task that has not run yet."""
    pydra_is_lazy = _optional_name("utils.typing", "is_lazy")
    if pydra_is_lazy:
        return bool(pydra_is_lazy(value))
    return type(value).__name__.startswith("Lazy")


def is_split(value: Any) -> bool:
    """Whether a value is the list of a split input."""
    return type(value).__name__ == "StateArray"


def no_audit() -> Any:
    """The default of a submitter's ``audit_flags``; None if it is not known."""
    return getattr(_optional_name("utils.messenger", "AuditFlag"), "NONE", None)


def hash_cache() -> Any:
    """The class that keeps files' hashes between runs, or None."""
    return _optional_name("utils.hash", "PersistentCache")


def load_result(folder: Path) -> Any:
    """The result that a job left in its ``folder`` of the cache, or None."""
    load = _required_name("engine.result", "load_result", "a cached result cannot be checked")
    return load(folder.name, [folder.parent])


def folder_name(task: Any) -> str:
    """The name of a task's folder in the cache."""
    if not hasattr(type(task), "_checksum"):
        raise InputError(
            _missing_name_message("Task._checksum", "the stage that failed cannot be named")
        )
    return str(task._checksum)


class HashedByKey:
    """A mixin for a task, which is then hashed by its `_cache_key`."""

    def _cache_key(self) -> dict[str, str]:
        raise NotImplementedError

    def _compute_hashes(self) -> tuple[str, dict[str, str]]:
        digest = _required_name(
            "utils.hash", "hash_function", "the tasks of nipype-reml cannot be cached"
        )
        hash_by_field = {name: digest(text) for name, text in self._cache_key().items()}
        return digest(sorted(hash_by_field.items())), hash_by_field


def with_sbatch_message(error: Exception) -> Exception:
    """If sbatch refused a job, an error with its reason. Any other error is returned as it is."""
    match = re.search(r"Error returned from sbatch: ((?:.+\n?)+)", str(error))
    return refusal(match[1]) if match else error


def before_each_lookup(check: Callable[[Any], bool]) -> None:
    """Call ``check(job)`` whenever Pydra looks up a job's result.

    If that returns True, the read-only caches are passed over.
    """
    job_class = _optional_name("engine.job", "Job")
    if not hasattr(python.Task, "_compute_hashes"):
        warn_of_stale_results("it lacks _compute_hashes")
    if not hasattr(job_class, "result"):
        warn_of_stale_results("it lacks Job.result")
        return
    pydra_result = job_class.result

    def result(job: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            if check(job):
                return load_result(job.cache_dir)
        except (AttributeError, InputError) as error:
            warn_of_stale_results(str(error))
        return pydra_result(job, *arguments, **keywords)

    job_class.result = result


class _NoSlurmWorker:
    def __init__(self, **arguments: Any) -> None:
        raise InputError(
            _missing_name_message("workers.slurm.SlurmWorker", "it cannot submit jobs to Slurm")
        )


_PydraSlurmWorker: Any = _optional_name("workers.slurm", "SlurmWorker") or _NoSlurmWorker


@cache
def _warn_of_requests() -> None:
    log.warning(
        "this version of Pydra lacks _prepare_runscripts, so the stages cannot ask Slurm for "
        "their memory and CPUs. Give those in sbatch_args"
    )


class SlurmWorkerWithRequests(_PydraSlurmWorker):
    """Pydra's Slurm worker, which puts the `_requests` of each job into its script."""

    _plugin_name = "slurm"

    def _requests(self, job: Any) -> list[str]:
        raise NotImplementedError

    def _check_requests(self) -> None:
        if not hasattr(_PydraSlurmWorker, "_prepare_runscripts"):
            _warn_of_requests()

    def _prepare_runscripts(self, job: Any, *arguments: Any, **keywords: Any) -> tuple[Path, Path]:
        folder, script = super()._prepare_runscripts(job, *arguments, **keywords)
        directives = [f"#SBATCH {option}" for option in self._requests(job)]
        shebang, body = script.read_text().split("\n", 1)
        script.write_text("\n".join([shebang, *directives, body]))
        return folder, script
