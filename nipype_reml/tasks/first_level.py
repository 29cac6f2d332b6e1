"""The Pydra workflow from events to maps."""

from typing import Any

from pydra.compose import workflow

from nipype_reml.options.ignored import FIT_OPTIONS
from nipype_reml.stages.definition.docstrings import (
    FIRST_LEVEL_GRAPH,
    fill_docstring,
    input_entry,
)
from nipype_reml.stages.first_level import (
    FIRST_LEVEL_OPTIONS,
    INPUTS,
    OUTPUTS,
    add_first_level,
    checked_values,
    documented_options,
)
from nipype_reml.stages.graph import Graph
from nipype_reml.tasks._compat import is_lazy
from nipype_reml.tasks.stages import field_for, make_picklable
from nipype_reml.tasks.workflow import StageWorkflow, add_steps, resolve_link

_DOCSTRING = """Fit a first-level model from events and confounds, and write each contrast's maps.

The options and their defaults are those of the BIDS app. The stages connect as follows::

    {graph}

`MedianFilterAB` is there only with ``mfilt``. Each stage is cached on its own, so a new
contrast repeats neither the noise estimation nor the fit. See docs/pipelines.md.

Parameters
----------
{inputs}
{options}

Returns
-------
effect, variance, stat, z : list of pathlib.Path
    Each contrast's estimate, its variance, its t or F map and its z map, from `ContrastMaps`.
bucket : pathlib.Path
    The statistics of all contrasts and conditions in one image, from `GLTStats`.
fit, var : pathlib.Path
    The saved fit, and the maps of the noise parameters, from `GLSQFit`.
matrix : pathlib.Path
    The design matrix, from `DesignBuild`.
brain : pathlib.Path
    The mask of the voxels that were fitted, from `BoldPrep`.

See Also
--------
nipype_reml.workflows.init_first_level_wf : The same workflow for Nipype.
nipype_reml.tasks.RemlWorkflow : Starts from a design matrix that you already have.
nipype_reml.tasks.GroupFit : Takes ``effect`` and ``variance`` to the second level.

Examples
--------
>>> from nipype_reml.tasks import FirstLevelWorkflow
>>> from pathlib import Path
>>> from nipype_reml.simulate import write_bids
>>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
>>> bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
>>> events = sorted(Path("study").rglob("*_events.tsv"))
>>> task = FirstLevelWorkflow(bold=bold, events=events, contrasts=["d=face - house"], tr=2)
>>> [path.name for path in task(cache_root=Path("cache").absolute()).stat]
['contrast-d_stat-t_statmap.nii.gz']
"""


def construct(**values: Any) -> Any:
    """Build the graph of ``FirstLevelWorkflow``, and return its outputs in order."""
    if not any(is_lazy(values[name]) for name in FIT_OPTIONS):
        values = checked_values(values)
    graph = Graph()
    links = add_first_level(graph, values)
    outputs_by_step = add_steps(graph)
    return tuple(resolve_link(links[name], outputs_by_step) for name in OUTPUTS)


def _define_workflow() -> Any:
    inputs = {
        name: field_for(workflow.arg, name, declared, required=name == "bold")
        for name, declared in (INPUTS | FIRST_LEVEL_OPTIONS).items()
    }
    outputs = dict.fromkeys(OUTPUTS, Any)
    task_class = workflow.define(construct, inputs=inputs, outputs=outputs, bases=[StageWorkflow])
    make_picklable(task_class, "FirstLevelWorkflow", __name__)
    task_class.__doc__ = _DOCSTRING
    entries = []
    for name, declared in INPUTS.items():
        entries.append(input_entry(declared._replace(name=name), required=name == "bold"))
    parts = {"inputs": "\n".join(entries), "options": documented_options()}
    return fill_docstring(graph=FIRST_LEVEL_GRAPH, **parts)(task_class)


FirstLevelWorkflow = _define_workflow()
