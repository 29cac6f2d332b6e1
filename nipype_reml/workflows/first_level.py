"""The Nipype workflow from events to maps."""

from typing import Any

# This comes first because it sets NIPYPE_NO_ET.
from nipype_reml.workflows.nipype_graph import add_outputnode, add_steps  # isort: skip
from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import TraitedSpec

from nipype_reml.errors import listed
from nipype_reml.interfaces.specs import spec_class, trait_for
from nipype_reml.options.declaration import options_of
from nipype_reml.options.study import Analysis
from nipype_reml.stages.definition.docstrings import FIRST_LEVEL_GRAPH, fill_docstring
from nipype_reml.stages.first_level import (
    FIRST_LEVEL_OPTIONS,
    INPUTS,
    add_first_level,
    checked_values,
    documented_options,
)
from nipype_reml.stages.graph import Graph, Link

_INPUTNODE = "inputnode"
# What to do here in place of some options that only the BIDS app has.
_ADVICE_FOR_APP_OPTIONS = {
    "run_by_run": "Iterate the inputnode over the runs, and join them by CombineRuns",
    "trials": "Give each trial its own trial_type, or use init_bids_wf",
    "slice_time_ref": "Give start_time, in seconds",
    "mesh": "Give mesh_files",
}

# Unlike Nipype's own spec for an inputnode, this refuses a field that nothing would read.
_InputSpec = spec_class(
    "_InputSpec",
    TraitedSpec,
    __name__,
    {name: trait_for(declared) for name, declared in INPUTS.items()},
)


class _Inputs(IdentityInterface):
    def __init__(self) -> None:
        super().__init__(list(INPUTS), mandatory_inputs=False)
        self.inputs = _InputSpec()


def _require_known_options(options: dict[str, Any]) -> None:
    for name in options:
        if name in _ADVICE_FOR_APP_OPTIONS:
            advice = _ADVICE_FOR_APP_OPTIONS[name]
            raise TypeError(f"init_first_level_wf has no option {name}. {advice}")
        if name in INPUTS:
            raise TypeError(
                f"{name} is not an option of init_first_level_wf. Set it on the workflow's "
                "inputnode"
            )
        if name not in FIRST_LEVEL_OPTIONS and name in options_of(Analysis):
            raise TypeError(f"init_first_level_wf has no option {name}. Use init_bids_wf")
        if name not in FIRST_LEVEL_OPTIONS:
            known = listed(list(FIRST_LEVEL_OPTIONS), 50)
            raise TypeError(f"init_first_level_wf has no option {name}; it has {known}")


@fill_docstring(graph=FIRST_LEVEL_GRAPH, options=documented_options())
def init_first_level_wf(
    name: str = "first_level_wf", *, contrasts: Any = None, confounds: Any = None, **options: Any
) -> Workflow:
    """Build the Nipype workflow from events and confounds to each contrast's maps.

    The options and their defaults are those of the BIDS app. The stages connect as follows::

        {graph}

    `MedianFilterAB` is there only with ``mfilt``. Each stage is cached on its own, so a new
    contrast repeats neither the noise estimation nor the fit. See docs/pipelines.md.

    Parameters
    ----------
    name : str, optional
        The name of the workflow, and of its folder.
    contrasts : list, optional
        The contrasts to test, which you can also set later as ``inputnode.contrasts``.
    confounds : str or list of str, optional
        Another name for ``confound_columns``, as in the BIDS app. It chooses columns: the files
        go to ``inputnode.confounds``.
    **options
        Any of the other parameters below.

    Returns
    -------
    nipype.Workflow
        Set these fields of its ``inputnode``:

        - ``bold``, ``events`` and optionally ``confounds``: a file for each run.
        - ``mask``: one brain mask, or one for each run.
        - ``contrasts``: a list of strings such as ``"name=face - house"``, or of Nipype's T or F
          tuples. By default each condition is tested.
        - ``session_info``: the output of `SpecifyModel`, in place of the events and confounds.

        Its ``outputnode`` has these fields:

        - ``effect``, ``variance``, ``stat`` and ``z``: lists with a map for each contrast, from
          `ContrastMaps`.
        - ``bucket``: the statistics of all contrasts and conditions in one image, from `GLTStats`.
        - ``fit`` and ``var``: the saved fit and the maps of the noise parameters, from `GLSQFit`.
        - ``matrix``: the design matrix, from `DesignBuild`.
        - ``brain``: the mask of the voxels that were fitted, from `BoldPrep`.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    TypeError
        If an option is unknown.

    See Also
    --------
    nipype_reml.tasks.FirstLevelWorkflow : The same workflow for Pydra.
    nipype_reml.workflows.init_reml_wf : Starts from a design matrix that you already have.
    nipype_reml.interfaces.GroupFit : Takes ``effect`` and ``variance`` to the second level.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import write_bids
    >>> from nipype_reml.workflows import init_first_level_wf
    >>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
    >>> workflow = init_first_level_wf(tr=2, smoothing=5)
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.bold = sorted(fmriprep.rglob("*_bold.nii.gz"))
    >>> workflow.inputs.inputnode.events = sorted(Path("study").rglob("*_events.tsv"))
    >>> workflow.inputs.inputnode.contrasts = ["d=face - house"]
    >>> nodes = {node.name: node for node in workflow.run().nodes}
    >>> [Path(name).name for name in nodes["contrast_maps"].result.outputs.stat]
    ['contrast-d_stat-t_statmap.nii.gz']
    """
    _require_known_options(options)
    if confounds is not None:
        options.setdefault("confound_columns", confounds)
        if options["confound_columns"] != confounds:
            raise TypeError(
                "confounds and confound_columns are two names for the same option. "
                "Give only one of them"
            )
    inputnode = Node(_Inputs(), _INPUTNODE)
    if contrasts is not None:
        inputnode.inputs.contrasts = contrasts

    graph = Graph()
    values = checked_values(options) | {field: Link(_INPUTNODE, field) for field in INPUTS}
    links = add_first_level(graph, values)
    workflow = Workflow(name)
    nodes = {_INPUTNODE: inputnode}
    add_steps(workflow, graph, nodes)
    add_outputnode(workflow, links, nodes)
    return workflow
