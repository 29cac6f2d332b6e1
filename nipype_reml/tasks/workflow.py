"""The Pydra workflow."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from pydra.compose import workflow
from pydra.utils.hash import hash_function
from pydra.utils.typing import is_lazy

from nipype_reml.stages.definition.idle_options import effective_values
from nipype_reml.stages.definition.options import OPTIONS
from nipype_reml.stages.graph import OUTPUT_NAMES, Graph, Link, add_fit, default_variants
from nipype_reml.tasks import stages
from nipype_reml.tasks.submitter import Checked, hash_afresh_when_split, submission


class FreshWorkflow(Checked, workflow.Task):
    """Never reused whole: its stages are."""

    def _compute_hashes(self) -> tuple[str, dict[str, str]]:
        whole, by_field = super()._compute_hashes()
        return hash_function([whole, submission()]), by_field


hash_afresh_when_split(FreshWorkflow)


def add_steps(graph: Graph, *homes: ModuleType) -> Mapping[str, Any]:
    """Add the steps to the workflow under construction, and return their outputs by step.

    A stage's task is looked up by name in ``homes``, then among the six.
    """
    nodes: dict[str, Any] = {}
    for step in graph.steps:
        task = next(
            getattr(m, step.stage.name) for m in (*homes, stages) if hasattr(m, step.stage.name)
        )
        inputs = {name: resolved(value, nodes) for name, value in step.inputs.items()}
        nodes[step.name] = workflow.add(task(**inputs), name=step.name)
    return nodes


def resolved(value: Any, nodes: Mapping[str, Any]) -> Any:
    return getattr(nodes[value.step], value.output) if isinstance(value, Link) else value


def construct(with_ols: bool, **values: Any) -> Any:
    graph = Graph()
    if not any(map(is_lazy, values.values())):
        values = effective_values(values)
    outputs = add_fit(graph, values, default_variants(values, with_ols))
    nodes = add_steps(graph)
    return tuple(resolved(outputs.get(name), nodes) for name in OUTPUT_NAMES)


def _define() -> Any:
    inputs = {
        name: stages.field_for(workflow.arg, name, required=name == "bold") for name in OPTIONS
    }
    inputs["with_ols"] = workflow.arg(type=bool, default=False, help="also fit by least squares")
    outputs = dict.fromkeys(OUTPUT_NAMES, Any)
    defined = workflow.define(construct, inputs=inputs, outputs=outputs, bases=[FreshWorkflow])
    defined.__name__ = defined.__qualname__ = "RemlWorkflow"
    doc = """The six stages. It takes the inputs, and gives the outputs, of ``init_reml_wf``."""
    return stages.importable(defined, __name__, doc)


RemlWorkflow = _define()
