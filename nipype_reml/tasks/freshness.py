"""Keep Pydra from reusing a stale or damaged result of our stages, wherever they are nested.

Pydra reuses a workflow whole if its inputs hash as before, and the name of a file does so whatever
the file holds. It has no hook by which a task could veto that, so this module wraps the method that
looks results up. At the first look in each submission, the result of a workflow that held one of
our stages is dropped, and so is that of a stage whose files are damaged. The workflow then runs
again, and each of its tasks is reused or not on its own. No other job is affected.
"""

from pathlib import Path
from typing import Any

from pydra.compose import workflow

from nipype_reml.stages.cache.records import has_finished
from nipype_reml.stages.definition.stage import Stage
from nipype_reml.tasks._compat import (
    ERROR_FILE,
    GRAPH_KEY,
    JOB_FILE,
    RESULT_FILE,
    before_each_lookup,
    load_result,
    warn_of_stale_results,
)

_STAGE_FUNCTION_MODULE = b"nipype_reml.tasks.stages"


def stage_of(task: Any) -> Stage | None:
    """The declaration of one of our tasks. It is None for any other."""
    declaration = getattr(type(task), "declaration", None)
    return declaration if isinstance(declaration, Stage) else None


def _held_stages(folder: Path) -> bool:
    """Whether the workflow that ran in ``folder`` contained one of our stages.

    The pickle is searched and not loaded, so that none of the workflow's code runs.
    """
    if not (folder / JOB_FILE).exists():
        return False
    pickled = (folder / JOB_FILE).read_bytes()
    if GRAPH_KEY not in pickled and not (folder / ERROR_FILE).exists():
        warn_of_stale_results("its cache does not record a workflow's graph")
    return _STAGE_FUNCTION_MODULE in pickled


def _has_outputs(folder: Path) -> bool:
    """Whether the cached result has outputs or an error. After Ctrl-C, it has neither."""
    result = load_result(folder)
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
        if not (folder / RESULT_FILE).exists():
            return False
        if is_stage:
            return not (has_finished(folder) and _has_outputs(folder))
        return _held_stages(folder)

    if _is_first_look(job) and is_untrusted(job.cache_dir):
        (job.cache_dir / RESULT_FILE).unlink(missing_ok=True)
    read_only_folders = {Path(root, job.checksum) for root in job.all_caches} - {job.cache_dir}
    return any(map(is_untrusted, read_only_folders))


before_each_lookup(_drop_untrusted)
