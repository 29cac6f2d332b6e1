"""The Pydra workflow of the six stages."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

from pydra.compose import workflow

from nipype_reml.options.fit import OPTIONS
from nipype_reml.options.ignored import effective_values
from nipype_reml.stages.definition.docstrings import STAGE_GRAPH, fill_docstring, option_entry
from nipype_reml.stages.definition.stage import option_input
from nipype_reml.stages.graph import OUTPUT_NAMES, Graph, Link, add_fit, default_variants
from nipype_reml.tasks import stages
from nipype_reml.tasks._compat import is_lazy
from nipype_reml.tasks.submitter import UsesSubmitter

_DOCSTRING = """Fit a first-level model from a design matrix, with the six stages.

The stages connect as follows::

    {graph}

`MedianFilterAB` is there only with ``mfilt``. With ``ab`` or ``ols`` the noise is not estimated,
so `ABGridSetup`, `REMLScan` and `MedianFilterAB` are left out. Each stage is cached on its own,
so a new contrast runs only `GLTStats`. See docs/pipelines.md.

An output that was not asked for is None. Each output from ``bucket`` on also exists with the
suffixes ``_ols`` (ordinary least squares), ``_nods`` (without ``dsort``) and ``_ols_nods``.

Parameters
----------
{options}
with_ols : bool, optional
    Also fit by ordinary least squares.

Returns
-------
design : pathlib.Path
    The checked design matrix, from `DesignLoad`.
ab : pathlib.Path
    The map of noise parameters that the fit used.
bucket, glt : pathlib.Path
    The statistics of all conditions and contrasts, and of only those in ``glts``, ``tcon`` and
    ``fcon``, from `GLTStats`.
fit, var, beta : pathlib.Path
    The saved fit, the maps of the noise parameters, and the betas, from `GLSQFit`.
fitts, errts, wherr : pathlib.Path
    The fitted, residual and prewhitened residual time series, if the input of that name is set.
lss, iresp, sresp : pathlib.Path
    Single-trial estimates, a response curve and its standard error, if the input of that name is
    set.

See Also
--------
nipype_reml.workflows.init_reml_wf : The same workflow for Nipype.
nipype_reml.tasks.FirstLevelWorkflow : Builds the design matrix from events and confounds.

Examples
--------
>>> from pathlib import Path
>>> from nipype_reml.simulate import simulate_example
>>> from nipype_reml.tasks import RemlWorkflow
>>> files = simulate_example(shape=(6, 6, 4)).write("example")
>>> task = RemlWorkflow(bold=files["bold"], mask=files["mask"], matrix=files["matrix"], tout=True)
>>> outputs = task(cache_root=Path("cache").absolute())
>>> outputs.bucket.name, outputs.errts
('bucket.nii.gz', None)
"""


class StageWorkflow(UsesSubmitter, workflow.Task):
    """The base of our workflows. Calling one goes through our ``Submitter``."""


def task_class_of(stage_name: str, modules: Sequence[ModuleType]) -> Any:
    """A stage's task: from the first of the ``modules`` that has it, or else the public one."""
    for module in modules:
        if hasattr(module, stage_name):
            return getattr(module, stage_name)
    return getattr(stages, stage_name)


def resolve_link(value: Any, outputs_by_step: Mapping[str, Any]) -> Any:
    """Pydra's lazy field for a link to an earlier step. Any other value stays as it is."""
    if isinstance(value, Link):
        return getattr(outputs_by_step[value.step], value.output)
    return value


def add_steps(graph: Graph, *modules: ModuleType) -> Mapping[str, Any]:
    """Add the steps to the workflow under construction, and return their lazy outputs by step.

    A stage's task is looked up by name in ``modules``, then among the public ones.
    """
    outputs_by_step: dict[str, Any] = {}
    for step in graph.steps:
        task_class = task_class_of(step.stage.name, modules)
        inputs = {name: resolve_link(value, outputs_by_step) for name, value in step.inputs.items()}
        outputs_by_step[step.name] = workflow.add(task_class(**inputs), name=step.name)
    return outputs_by_step


def construct(with_ols: bool, **values: Any) -> Any:
    """Build the graph of ``RemlWorkflow``, and return its outputs in order."""
    if not any(is_lazy(value) for value in values.values()):
        values = effective_values(values)
    graph = Graph()
    links = add_fit(graph, values, default_variants(values, with_ols))
    outputs_by_step = add_steps(graph)
    return tuple(resolve_link(links.get(name), outputs_by_step) for name in OUTPUT_NAMES)


def _define_reml_workflow() -> Any:
    inputs = {}
    documented_inputs = []
    for name in OPTIONS:
        required = name == "bold"
        inputs[name] = stages.field_for(workflow.arg, name, option_input(name), required=required)
        documented_inputs.append(option_entry(name, required=required))
    inputs["with_ols"] = workflow.arg(
        type=bool, default=False, help="Also fit by ordinary least squares."
    )
    outputs = dict.fromkeys(OUTPUT_NAMES, Any)

    task_class = workflow.define(construct, inputs=inputs, outputs=outputs, bases=[StageWorkflow])
    stages.make_picklable(task_class, "RemlWorkflow", __name__)
    task_class.__doc__ = _DOCSTRING
    return fill_docstring(graph=STAGE_GRAPH, options="\n".join(documented_inputs))(task_class)


RemlWorkflow = _define_reml_workflow()
