"""Keep Pydra from reusing a stale or damaged result of our stages, wherever they are nested.

Pydra reuses a workflow whole if its inputs hash as before, and the name of a file does so whatever
the file holds. It has no hook by which a task could veto that, so this module wraps the method that
looks results up. At the first look in each submission, the result of a workflow that holds one of
our stages is dropped, and so is that of a stage whose files are damaged. The workflow then runs
again, and each of its tasks is reused or not on its own. No other job is affected.
"""

from pathlib import Path
from typing import Any

from pydra.compose import workflow
from pydra.engine.job import Job
from pydra.engine.result import load_result

from nipype_reml.stages.cache.records import is_intact

_RESULT = "_result.pklz"
_pydra_result = Job.result


def _is_stage(task: Any) -> bool:
    return hasattr(type(task), "declaration")


def _may_hold_stages(task: Any) -> bool:
    """A nested workflow may: its inputs are not known yet, so it cannot be constructed."""
    if not isinstance(task, workflow.Task):
        return False
    inner_tasks = [node._task for node in task.construct().nodes]
    return any(_is_stage(inner) or isinstance(inner, workflow.Task) for inner in inner_tasks)


def _is_first_look(job: Any) -> bool:
    submitter = job.submitter
    started, seen = getattr(submitter, "_looked_at", (None, set()))
    if started != submitter.run_start_time:
        seen = set()
    is_first = job.checksum not in seen
    submitter._looked_at = (submitter.run_start_time, seen | {job.checksum})
    return is_first


def _result(job: Any, *arguments: Any, **keywords: Any) -> Any:
    if job.submitter.run_start_time is None or job.errored:
        return _pydra_result(job, *arguments, **keywords)
    is_first_look = _is_first_look(job)
    folders = [Path(root, job.checksum) for root in job.all_caches]
    stored = [folder for folder in folders if (folder / _RESULT).exists()]
    if _is_stage(job.task):
        untrusted = [folder for folder in stored if not is_intact(folder)]
    else:
        untrusted = stored if stored and _may_hold_stages(job.task) else []
    if is_first_look and job.cache_dir in untrusted:
        (job.cache_dir / _RESULT).unlink(missing_ok=True)
    if set(untrusted) - {job.cache_dir}:  # in a read-only cache
        return load_result(job.checksum, [job.cache_root])
    return _pydra_result(job, *arguments, **keywords)


Job.result = _result
