"""Keep Pydra from reusing a stale or damaged result of our stages, wherever they are nested.

Pydra reuses a workflow whole if its inputs hash as before, and the name of a file does so whatever
the file holds. It has no hook by which a task could veto that, so this module wraps the method that
looks results up. At the first look in each submission, the result of a workflow that held one of
our stages is dropped, and so is that of a stage whose files are damaged. The workflow then runs
again, and each of its tasks is reused or not on its own. No other job is affected.
"""

from functools import cache
from pathlib import Path
from typing import Any

from pydra.compose import python, workflow
from pydra.engine import job as pydra_job

from nipype_reml.errors import log
from nipype_reml.stages.cache.records import has_finished
from nipype_reml.stages.definition.stage import Stage

_RESULT = "_result.pklz"
_JOB = "_job.pklz"
# Pydra pickles a finished workflow with its expanded graph, and so with the tasks at every depth.
_GRAPH_KEY = b"exec_graph"
_STAGE_FUNCTION_MODULE = b"nipype_reml.tasks.stages"


@cache
def _warn_once(cause: str) -> None:
    log.warning(
        "this version of Pydra is not one that nipype-reml knows (%s). So a cached result of its "
        "tasks may be stale: use an empty cache_root, or rerun=True. Other tasks are not affected",
        cause,
    )


def stage_of(task: Any) -> Stage | None:
    """The declaration of one of our tasks. It is None for any other."""
    declaration = getattr(type(task), "declaration", None)
    return declaration if isinstance(declaration, Stage) else None


def _held_stages(folder: Path) -> bool:
    """Whether the workflow that ran there had one of our stages. None of its code is called."""
    if not (folder / _JOB).exists():
        return False
    pickled = (folder / _JOB).read_bytes()
    if _GRAPH_KEY not in pickled and not (folder / "_error.pklz").exists():
        _warn_once("its cache does not record a workflow's graph")
    return _STAGE_FUNCTION_MODULE in pickled


def _has_outputs(folder: Path) -> bool:
    """Whether the cached result has outputs or an error. After Ctrl-C, it has neither."""
    result = pydra_job.load_result(folder.name, [folder.parent])
    return result is not None and (result.errored or result.outputs is not None)


def _is_first_look(job: Any) -> bool:
    """Whether this submission is looking up the job's result for the first time."""
    submitter = job.submitter
    started, seen = getattr(submitter, "_looked_at", (None, set()))
    if started != submitter.run_start_time:
        seen = set()
    is_first = job.checksum not in seen
    submitter._looked_at = (submitter.run_start_time, seen | {job.checksum})
    return is_first


def _drop_untrusted(job: Any) -> bool:
    """Delete the job's cached result if it may be stale or damaged.

    Returns whether a read-only cache has such a result too, which cannot be deleted.
    """
    is_stage = stage_of(job.task) is not None
    if not (is_stage or isinstance(job.task, workflow.Task)):
        return False
    if job.submitter.run_start_time is None or job.errored:
        return False

    def is_untrusted(folder: Path) -> bool:
        if not (folder / _RESULT).exists():
            return False
        if is_stage:
            return not (has_finished(folder) and _has_outputs(folder))
        return _held_stages(folder)

    if _is_first_look(job) and is_untrusted(job.cache_dir):
        (job.cache_dir / _RESULT).unlink(missing_ok=True)
    read_only_folders = {Path(root, job.checksum) for root in job.all_caches} - {job.cache_dir}
    return any(map(is_untrusted, read_only_folders))


def _wrap_lookup() -> None:
    pydra_result = pydra_job.Job.result

    def result(job: Any, *arguments: Any, **keywords: Any) -> Any:
        try:
            if _drop_untrusted(job):
                return pydra_job.load_result(job.checksum, [job.cache_root])
        except AttributeError as error:
            _warn_once(str(error))
        return pydra_result(job, *arguments, **keywords)

    pydra_job.Job.result = result


if not hasattr(python.Task, "_compute_hashes"):  # which our tasks override, to hash their files
    _warn_once("it lacks _compute_hashes")
if hasattr(pydra_job.Job, "result"):
    _wrap_lookup()
else:
    _warn_once("it lacks Job.result")
