"""Build and run a Nipype workflow from steps."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype_reml import interfaces  # isort: skip  (it must set up the environment first)
from nipype import Workflow
from nipype.utils.filemanip import loadpkl

from nipype_reml.interfaces.stages import THREADS
from nipype_reml.stages.definition.stage import Written
from nipype_reml.stages.graph import Graph, Link


def add_steps(workflow: Workflow, graph: Graph, nodes: dict[str, Any], *homes: ModuleType) -> None:
    """Add a node for each step to ``workflow`` and to ``nodes``, which links may refer to.

    A stage's interface is looked up by name in ``homes``, then among the six.
    """
    # Nipype's defaults would delete unconnected outputs, and wait 2 s after each node.
    workflow.config["execution"] |= {
        "remove_unnecessary_outputs": False,
        "poll_sleep_duration": 0.1,
    }
    for step in graph.steps:
        name = step.stage.name
        interface = next(
            getattr(home, name) for home in (*homes, interfaces) if hasattr(home, name)
        )
        node = nodes[step.name] = interfaces.StageNode(interface(), step.name)
        workflow.add_nodes([node])
        for field, value in step.inputs.items():
            if isinstance(value, Link):
                workflow.connect(nodes[value.step], value.output, node, field)
            else:
                setattr(node.inputs, THREADS if field == "jobs" else field, value)


def run_graph(
    graph: Graph, folder: Path, plugin: str | None, arguments: Mapping[str, Any], *homes: ModuleType
) -> dict[str, Written]:
    """Each step's outputs."""
    workflow = Workflow(folder.name, base_dir=str(folder.parent))
    add_steps(workflow, graph, {}, *homes)
    workflow.config["execution"]["crashdump_dir"] = str(folder)
    workflow.config["execution"]["crashfile_format"] = "txt"
    logging.getLogger("nipype").handlers[:] = [logging.NullHandler()]  # it logs to standard output
    logging.getLogger("nipype").propagate = False
    os.environ.setdefault("LOGNAME", "remlfit")  # its cluster plugins name jobs by it
    workflow.run(plugin or "Linear", dict(arguments))
    results = {step.name: folder / step.name / f"result_{step.name}.pklz" for step in graph.steps}
    return {
        name: {
            key: Path(value) for key, value in loadpkl(path).outputs.trait_get().items() if value
        }
        for name, path in results.items()
    }
