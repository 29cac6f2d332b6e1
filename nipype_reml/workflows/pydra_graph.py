"""Run steps as a Pydra workflow."""

import logging
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype_reml.tasks.workflow import StageWorkflow, add_steps, task_class_of  # isort: skip  (sets NO_ET)
from pydra.compose import workflow

from nipype_reml.stages.cache.records import RECORD, has_finished
from nipype_reml.stages.definition.stage import Written
from nipype_reml.stages.graph import EngineRun, Graph, Link
from nipype_reml.tasks._compat import FOLDER_OR_LOCK, folder_name, load_result, with_sbatch_message


def _remove_leftovers(folder: Path) -> None:
    """Remove Pydra's locks, and its folders that hold no stage.

    Nothing else runs in this folder, so they are left from a past run.
    """
    for path in folder.glob("*"):
        if not re.fullmatch(FOLDER_OR_LOCK, path.name):
            continue
        if not path.is_dir():
            path.unlink()
        elif not (path / RECORD).exists():
            shutil.rmtree(path)


def _found_in_cache(graph: Graph, folder: Path, modules: Sequence[ModuleType]) -> EngineRun:
    """Look each step up by its inputs. A workflow that fails reports nothing of its tasks."""
    found = EngineRun({}, {}, None)
    for step in graph.steps:
        links = {name: link for name, link in step.inputs.items() if isinstance(link, Link)}
        if any(link.step not in found.written for link in links.values()):
            continue
        files = {name: found.written[link.step].get(link.output) for name, link in links.items()}
        task = task_class_of(step.stage.name, modules)(**(step.inputs | files))
        task_folder = folder / folder_name(task)
        result = load_result(task_folder) if has_finished(task_folder) else None
        if result is None or result.errored or result.outputs is None:
            found.folders[step.name] = task_folder
            continue
        paths = {name: getattr(result.outputs, name) for name in step.stage.outputs}
        found.written[step.name] = {name: Path(path) for name, path in paths.items() if path}
    return found


def run_graph(
    graph: Graph,
    folder: Path,
    plugin: str | None,
    arguments: Mapping[str, Any],
    *modules: ModuleType,
) -> EngineRun:
    """Run the steps in ``folder`` under a worker."""
    link_by_field = {}
    for step in graph.steps:
        for output in step.stage.outputs:
            link_by_field[f"{step.name}_{output}"] = step[output]

    def construct(identity: str) -> Any:
        outputs_by_step = add_steps(graph, *modules)
        links = link_by_field.values()
        return tuple(getattr(outputs_by_step[link.step], link.output) for link in links)

    output_types = dict.fromkeys(link_by_field, Any)
    task_class = workflow.define(construct, outputs=output_types, bases=[StageWorkflow])
    logging.getLogger("pydra").addHandler(logging.NullHandler())
    _remove_leftovers(folder)
    # Pydra remembers a constructed workflow by its inputs, so they must tell graphs apart.
    task = task_class(identity=repr([(step.name, step.inputs) for step in graph.steps]))
    try:
        outputs = task(cache_root=folder, worker=plugin or "debug", **arguments)
    except Exception as error:
        return _found_in_cache(graph, folder, modules)._replace(error=with_sbatch_message(error))

    written_by_step: dict[str, Written] = {step.name: {} for step in graph.steps}
    for field, link in link_by_field.items():
        path = getattr(outputs, field)
        if path:
            written_by_step[link.step][link.output] = Path(path)
    return EngineRun(written_by_step, {}, None)
