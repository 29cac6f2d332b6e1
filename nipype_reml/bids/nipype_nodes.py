"""The BIDS app as a Nipype workflow."""

import os
import sys
from pathlib import Path
from typing import Any

from nipype_reml.workflows.nipype_graph import add_steps  # isort: skip  (sets NIPYPE_NO_ET)
from nipype import IdentityInterface, Node, Workflow
from nipype.interfaces.utility import Merge

from nipype_reml.bids import publish
from nipype_reml.bids.plan.records import SubjectPlan
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.running import announce, open_output_folder, publishing_step
from nipype_reml.bids.steps import fit_steps
from nipype_reml.errors import InputError
from nipype_reml.interfaces.stages import interface_for
from nipype_reml.options.declaration import options_of
from nipype_reml.options.study import Analysis
from nipype_reml.stages.definition.docstrings import fill_docstring, input_entry
from nipype_reml.stages.definition.stage import declared_input
from nipype_reml.stages.graph import Graph, Link

Publish = interface_for(publish.STAGE, __name__)


def _documented_options() -> str:
    entries = []
    for name, option in options_of(Analysis).items():
        if name != "derivatives":  # a parameter of its own
            entries.append(input_entry(declared_input(option)._replace(name=option.name)))
    return "\n".join(entries)


def _add_subject(workflow: Workflow, study: Study, plan: SubjectPlan, work: Path) -> Node:
    """Add a subject's fits, and return the node that publishes them."""
    fits = [fit_steps(study, plan, fit, work) for fit in plan.fits]
    graph = Graph()
    links: list[Link] = []
    for fit in fits:
        graph.steps += fit.steps
        links += fit.links.values()
    nodes: dict[str, Any] = {}
    add_steps(workflow, graph, nodes)

    publication = publish.Publication.of(study, plan, work)
    step = publishing_step(publication, [fit.links for fit in fits], Link("files", "out"))
    files = Node(Merge(len(links)), f"{step.name}_files", run_without_submitting=True)
    for number, link in enumerate(links, 1):
        workflow.connect(nodes[link.step], link.output, files, f"in{number}")
    nodes["files"] = files
    this_module = sys.modules[__name__]  # it holds the interface Publish
    add_steps(workflow, Graph(steps=[step]), nodes, this_module)
    return nodes[step.name]


@fill_docstring(options=_documented_options())
def init_bids_wf(
    bids_dir: str | os.PathLike[str],
    out_dir: str | os.PathLike[str],
    derivatives: str | os.PathLike[str],
    work_dir: str | os.PathLike[str],
    name: str = "remlfit_bids_wf",
    **options: Any,
) -> Workflow:
    """Build the Nipype workflow that ``remlfit-bids`` runs, for all the chosen subjects.

    This call checks the inputs, and writes the design matrices to ``work_dir``. Each fit has this
    graph, in which `MedianFilterAB` follows `REMLScan` if the option ``fit`` has ``mfilt``::

        design --> DesignLoad --> ABGridSetup
                                      |
                                      v
        runs ----> BoldPrep ----> REMLScan --> GLSQFit --> Publish

    `BoldPrep` concatenates, smooths and scales the runs. One ``Publish`` for each subject takes the
    place of `GLTStats`: it tests the contrasts on all their fits, combines those, and writes the
    derivatives and the report. See docs/bids.md.

    Parameters
    ----------
    bids_dir : path-like
        The raw BIDS dataset, with the events files.
    out_dir : path-like
        The folder for the derivatives and reports.
    derivatives : path-like
        fMRIPrep's output folder.
    work_dir : path-like
        The folder for the designs and Nipype's cache.
    name : str, optional
        The name of the workflow, and of its folder within ``work_dir``.
    **options
        Any of the other parameters below. They are the options of ``remlfit-bids``.

    Returns
    -------
    nipype.Workflow
        Its ``outputnode`` has a field ``sub_<label>`` for each subject. That is a JSON file which
        lists the subject's report, and then the derivatives.

    Other Parameters
    ----------------
    {options}

    Raises
    ------
    InputError
        If any subject's inputs cannot be used, for example because of a fault in the events.

    See Also
    --------
    nipype_reml.workflows.init_first_level_wf : The same model, for files with any names.

    Examples
    --------
    >>> from pathlib import Path
    >>> from nipype_reml.bids import init_bids_wf
    >>> from nipype_reml.simulate import write_bids
    >>> fmriprep = write_bids("study", subjects=["01"], run_lengths=[80], shape=(6, 6, 4))
    >>> workflow = init_bids_wf("study", "results", fmriprep, "work", contrasts="d=face - house")
    >>> finished = workflow.run()
    >>> [path.name for path in Path("results").glob("*.html")]
    ['sub-01.html']
    >>> len(list(Path("results").rglob("*_contrast-d_stat-t_statmap.nii.gz")))
    1
    """
    analysis = Analysis(Path(bids_dir), Path(out_dir), Path(derivatives), **options)
    study = Study(analysis)
    if study.failures:
        raise next(iter(study.failures.values()))
    announce(study)
    open_output_folder(study)
    if not study.plans:
        raise InputError("every run is excluded, so there is nothing to fit")

    work = Path(work_dir).absolute()
    workflow = Workflow(name, base_dir=str(work))
    outputnode = Node(
        IdentityInterface([f"sub_{subject}" for subject in study.plans]), "outputnode"
    )
    for subject, plan in study.plans.items():
        last_node = _add_subject(workflow, study, plan, work)
        workflow.connect(last_node, "outputs", outputnode, f"sub_{subject}")
    return workflow
