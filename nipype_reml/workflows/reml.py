"""The Nipype workflow of the six stages."""

from typing import Any

# This comes first because it sets NIPYPE_NO_ET.
from nipype_reml.workflows.nipype_graph import add_outputnode, add_steps  # isort: skip
from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import TraitedSpec

from nipype_reml.interfaces.specs import spec_class, trait_for
from nipype_reml.options.fit import OPTIONS, options_for
from nipype_reml.options.ignored import effective_values
from nipype_reml.stages.definition.docstrings import STAGE_GRAPH, fill_docstring, option_entry
from nipype_reml.stages.definition.stage import option_input
from nipype_reml.stages.graph import Graph, Link, add_fit, default_variants

_INPUTNODE = "inputnode"
_INPUTNODE_FIELDS = (
    "bold",
    "matrix",
    "mask",
    "glts",
    "matim",
    "addbase",
    "slibase",
    "slibase_sm",
    "dsort",
    "statmask",
)

# Unlike Nipype's own spec for an inputnode, these refuse a field that nothing would read.
_InputSpec = spec_class(
    "_InputSpec",
    TraitedSpec,
    __name__,
    {name: trait_for(option_input(name)) for name in _INPUTNODE_FIELDS},
)
_InputSpecWithAB = spec_class(
    "_InputSpecWithAB", _InputSpec, __name__, {"ab": trait_for(option_input("ab"))}
)


class _Inputs(IdentityInterface):
    def __init__(self, fields: list[str]) -> None:
        super().__init__(fields, mandatory_inputs=False)
        self.inputs = _InputSpecWithAB() if "ab" in fields else _InputSpec()


def _placeholders(options: dict[str, Any]) -> dict[str, str]:
    """Stand-ins for files that the inputnode may yet supply, and that other options depend on."""
    placeholders = {}
    if options.get("ab") is True:
        placeholders["ab"] = "inputnode.ab"
    if not options.get("dsort"):
        placeholders["dsort"] = "inputnode.dsort"
    return placeholders


@fill_docstring(graph=STAGE_GRAPH, options="\n".join(option_entry(name) for name in OPTIONS))
def init_reml_wf(name: str = "reml_wf", *, with_ols: bool = False, **options: Any) -> Workflow:
    """Build the Nipype workflow that fits a first-level model from a design matrix.

    The stages connect as follows::

        {graph}

    `MedianFilterAB` is there only with ``mfilt``. If that is a list, the noise is estimated once
    and the rest is repeated for each radius. With ``ab`` or ``ols`` the noise is not estimated, so
    `ABGridSetup`, `REMLScan` and `MedianFilterAB` are left out. ``ab=True`` takes the map from
    ``inputnode.ab``. See docs/pipelines.md.

    Parameters
    ----------
    name : str, optional
        The name of the workflow, and of its folder.
    with_ols : bool, optional
        Also fit by ordinary least squares.
    **options
        Any of the other parameters below.

    Returns
    -------
    nipype.Workflow
        Its ``inputnode`` has the fields ``bold``, ``matrix``, ``mask``, ``glts``, ``matim``,
        ``addbase``, ``slibase``, ``slibase_sm``, ``dsort`` and ``statmask``, and ``ab`` if that
        option was given. They start with the values of the options of those names.

        Its ``outputnode`` has these fields:

        - ``design``: the checked design matrix, from `DesignLoad`.
        - ``ab``: the map of noise parameters that the fit used.
        - ``fit``, ``var``, ``beta``, ``fitts``, ``errts`` and ``wherr``: the outputs of `GLSQFit`.
        - ``bucket``, ``glt``, ``lss``, ``iresp`` and ``sresp``: the outputs of `GLTStats`.

        The last three of each stage are written only if the option of that name is set. The names
        end in ``_ols`` for an ordinary least-squares fit, and in ``_nods`` for a fit without
        ``dsort``.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    TypeError
        If an option is unknown.

    See Also
    --------
    nipype_reml.tasks.RemlWorkflow : The same workflow for Pydra.
    nipype_reml.workflows.init_first_level_wf : Builds the design matrix from events and confounds.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nipype_reml.simulate import simulate_example
    >>> from nipype_reml.workflows import init_reml_wf
    >>> files = simulate_example(shape=(6, 6, 4)).write("example")
    >>> workflow = init_reml_wf(tout=True, mfilt=6)
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.bold = files["bold"]
    >>> workflow.inputs.inputnode.mask = files["mask"]
    >>> workflow.inputs.inputnode.matrix = files["matrix"]
    >>> nodes = {node.name: node for node in workflow.run().nodes}
    >>> sorted(nodes)
    ['ab_grid_setup', 'design_load', 'glsq_fit', 'glt_stats', 'median_filter', 'reml_scan']
    >>> Path(nodes["glt_stats"].result.outputs.bucket).name
    'bucket.nii.gz'
    """
    radii = []
    if isinstance(options.get("mfilt"), list | tuple):
        radii = list(options["mfilt"])
    if radii:
        # Any radius but zero puts the filter in the graph; its node then iterates over them all.
        options["mfilt"] = next((radius for radius in radii if radius), 0)
    placeholders = _placeholders(options)
    options_for("init_reml_wf", OPTIONS, options | placeholders)  # refuses unknown options
    values = effective_values(options | placeholders)

    fields = list(_INPUTNODE_FIELDS)
    if "ab" in values:
        fields.append("ab")
    inputnode = Node(_Inputs(fields), _INPUTNODE)
    for field in fields:
        if field in values and field not in placeholders:
            setattr(inputnode.inputs, field, values[field])
        values[field] = Link(_INPUTNODE, field)

    graph = Graph()
    links = add_fit(graph, values, default_variants(values, with_ols))
    workflow = Workflow(name)
    nodes = {_INPUTNODE: inputnode}
    add_steps(workflow, graph, nodes)
    if radii and "median_filter" in nodes:
        nodes["median_filter"].iterables = ("mfilt", radii)

    add_outputnode(workflow, links, nodes)
    return workflow
