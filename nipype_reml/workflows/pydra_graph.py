"""Run steps as a Pydra workflow."""

import logging
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype_reml.tasks.workflow import FreshWorkflow, add_steps  # isort: skip  (sets NO_ET)
from pydra.compose import workflow

from nipype_reml.stages.cache.records import RECORD
from nipype_reml.stages.definition.stage import Written
from nipype_reml.stages.graph import Graph


def _tidy(folder: Path) -> None:
    """Nothing else runs here, so Pydra's locks and unfinished folders are left from a past run."""
    for path in folder.glob("*"):
        if not re.fullmatch(r"(?:python|workflow)-[0-9a-f]{32}(?:\S*\.lock)?", path.name):
            continue
        if not path.is_dir():
            path.unlink()
        elif not (path / RECORD).exists():
            shutil.rmtree(path)


def run_graph(
    graph: Graph, folder: Path, plugin: str | None, arguments: Mapping[str, Any], *homes: ModuleType
) -> dict[str, Written]:
    """Each step's outputs."""
    wanted = [(step.name, output) for step in graph.steps for output in step.stage.outputs]

    def construct(identity: str) -> Any:
        nodes = add_steps(graph, *homes)
        return tuple(getattr(nodes[step], output) for step, output in wanted)

    names = [f"{step}_{output}" for step, output in wanted]
    task = workflow.define(construct, outputs=dict.fromkeys(names, Any), bases=[FreshWorkflow])
    logging.getLogger("pydra").addHandler(logging.NullHandler())
    _tidy(folder)
    # Pydra remembers a constructed workflow by its inputs, so they must tell graphs apart.
    identity = repr([(step.name, step.inputs) for step in graph.steps])
    outputs = task(identity=identity)(cache_root=folder, worker=plugin or "debug", **arguments)
    found: dict[str, Written] = {step.name: {} for step in graph.steps}
    for name, (step, output) in zip(names, wanted, strict=True):
        if path := getattr(outputs, name):
            found[step][output] = Path(path)
    return found
