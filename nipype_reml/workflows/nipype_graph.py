"""Build and run a Nipype workflow from steps."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype_reml import interfaces  # isort: skip  (sets NIPYPE_NO_ET)
from nipype import IdentityInterface, Node, Workflow
from nipype.utils.filemanip import loadpkl

from nipype_reml.interfaces._compat import with_sbatch_message
from nipype_reml.interfaces.node import silence_nipype
from nipype_reml.interfaces.stages import THREADS
from nipype_reml.stages.definition.stage import Written
from nipype_reml.stages.graph import EngineRun, Graph, Link


def _interface_class(stage_name: str, modules: Sequence[ModuleType]) -> Any:
    for module in modules:
        if hasattr(module, stage_name):
            return getattr(module, stage_name)
    return getattr(interfaces, stage_name)


def add_steps(
    workflow: Workflow, graph: Graph, nodes: dict[str, Any], *modules: ModuleType
) -> None:
    """Add a node to a workflow for each step of a graph.

    Parameters
    ----------
    workflow : nipype.Workflow
        The workflow to extend.
    graph : Graph
        The steps.
    nodes : dict
        The nodes that links may refer to, by name. The new nodes are added to it.
    *modules : module
        Where to look up a stage's interface by name, before looking among the public ones.
    """
    # Nipype's defaults would delete unconnected outputs, and wait 2 s after each node.
    workflow.config["execution"]["remove_unnecessary_outputs"] = False
    workflow.config["execution"]["poll_sleep_duration"] = 0.1
    for step in graph.steps:
        interface_class = _interface_class(step.stage.name, modules)
        node = interfaces.StageNode(interface_class(), step.name)
        nodes[step.name] = node
        workflow.add_nodes([node])
        for field, value in step.inputs.items():
            if isinstance(value, Link):
                workflow.connect(nodes[value.step], value.output, node, field)
            else:
                trait = THREADS if field == "jobs" else field
                setattr(node.inputs, trait, value)


def add_outputnode(workflow: Workflow, links: Mapping[str, Link], nodes: dict[str, Any]) -> None:
    """Add a node with a field for each link."""
    outputnode = Node(IdentityInterface(list(links), mandatory_inputs=False), "outputnode")
    for field, link in links.items():
        workflow.connect(nodes[link.step], link.output, outputnode, field)


def _written_by(step_name: str, folder: Path) -> Written:
    result = loadpkl(folder / step_name / f"result_{step_name}.pklz")
    return {name: Path(path) for name, path in result.outputs.trait_get().items() if path}


def run_graph(
    graph: Graph,
    folder: Path,
    plugin: str | None,
    arguments: Mapping[str, Any],
    *modules: ModuleType,
) -> EngineRun:
    """Run the steps in ``folder`` under a plugin."""
    workflow = Workflow(folder.name, base_dir=str(folder.parent))
    nodes: dict[str, Any] = {}
    add_steps(workflow, graph, nodes, *modules)
    workflow.config["execution"]["crashdump_dir"] = str(folder)
    workflow.config["execution"]["crashfile_format"] = "txt"
    silence_nipype()
    for node in nodes.values():
        node.is_quiet = True
    os.environ.setdefault("LOGNAME", "remlfit")  # Nipype's cluster plugins name jobs by it
    finished = []

    def note_status(node: Node, status: str) -> None:
        if status == "end":
            finished.append(node.name)

    error = None
    try:
        workflow.run(plugin or "Linear", {**arguments, "status_callback": note_status})
    except Exception as raised:
        error = with_sbatch_message(raised)
    written: dict[str, Written] = {}
    for step in graph.steps:
        # Nipype also reports the end of a node that it skipped, which may have an older result.
        sources = [link.step for link in step.inputs.values() if isinstance(link, Link)]
        if step.name in finished and all(source in written for source in sources):
            written[step.name] = _written_by(step.name, folder)
    folders = {step.name: folder / step.name for step in graph.steps if step.name not in written}
    return EngineRun(written, folders, error)
