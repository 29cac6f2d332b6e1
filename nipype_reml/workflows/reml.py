"""The Nipype workflow."""

from typing import Any

from nipype_reml.workflows.nipype_graph import add_steps  # isort: skip  (sets NIPYPE_NO_ET)
from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.base import TraitedSpec

from nipype_reml.interfaces.specs import trait_for
from nipype_reml.stages.definition.idle_options import effective_values
from nipype_reml.stages.definition.options import OPTIONS, options_for
from nipype_reml.stages.graph import Graph, Link, add_fit, default_variants

_ALWAYS = (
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
_FROM_INPUTNODE = "inputnode"


class _InputSpec(TraitedSpec):
    """Unlike Nipype's own for an inputnode, it refuses a field that nothing would read."""

    vars().update({name: trait_for(name) for name in _ALWAYS})


class _InputSpecWithAB(_InputSpec):
    ab = trait_for("ab")


class _Inputs(IdentityInterface):
    def __init__(self, fields: list[str]) -> None:
        super().__init__(fields, mandatory_inputs=False)
        self.inputs = _InputSpecWithAB() if "ab" in fields else _InputSpec()


def init_reml_wf(name: str = "reml_wf", *, with_ols: bool = False, **options: Any) -> Workflow:
    """Chain DesignLoad, ABGridSetup, REMLScan, MedianFilterAB, GLSQFit and GLTStats.

    Parameters
    ----------
    with_ols
        Fit by least squares as well; those outputs end in ``_ols``.
    **options
        Any option in docs/options.md, by its Python name. Three change the graph:
        ``mfilt`` adds the median filter, and a list of radii shares one scan among them;
        ``ab``, a map or a pair, replaces the scan; ``ols`` fits by least squares alone.
        ``ab=True`` takes the map from the inputnode.

    Inputs (``inputnode``)
    ----------------------
    bold, matrix, mask, matim, addbase, slibase, slibase_sm, dsort, statmask
        Files. A value given to this function is the starting value here.
    glts
        A list of (expression, label) pairs.
    ab
        Only if ``ab`` was given to this function.

    Outputs (``outputnode``)
    ------------------------
    bucket, glt, beta, var, ab, fit, design
    fitts, errts, wherr
        If asked for by the option of that name.
    """
    radii = options["mfilt"] if isinstance(options.get("mfilt"), list | tuple) else None
    if radii:
        options["mfilt"] = next(filter(None, radii), 0)
    # Stand-ins for files that the inputnode may yet supply.
    pending = {"ab": "inputnode.ab"} if options.get("ab") is True else {}
    pending |= {"dsort": "inputnode.dsort"} if not options.get("dsort") else {}
    options_for("init_reml_wf", OPTIONS, options | pending)
    values = effective_values(options | pending)

    fields = [*_ALWAYS, *["ab"] * ("ab" in values)]
    inputnode = Node(_Inputs(fields), _FROM_INPUTNODE)
    for field in fields:
        if field in values and field not in pending:
            setattr(inputnode.inputs, field, values[field])
    values |= {field: Link(_FROM_INPUTNODE, field) for field in fields}

    graph, workflow, nodes = Graph(), Workflow(name), {_FROM_INPUTNODE: inputnode}
    outputs = add_fit(graph, values, default_variants(values, with_ols))
    add_steps(workflow, graph, nodes)
    if radii and "median_filter" in nodes:
        nodes["median_filter"].iterables = ("mfilt", list(radii))
    outputnode = Node(IdentityInterface(list(outputs), mandatory_inputs=False), "outputnode")
    for field, link in outputs.items():
        workflow.connect(nodes[link.step], link.output, outputnode, field)
    return workflow
