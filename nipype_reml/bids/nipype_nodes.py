"""The BIDS app as a Nipype workflow."""

import os
import sys
from pathlib import Path
from typing import Any

from nipype_reml.workflows.nipype_graph import add_steps  # isort: skip  (sets NIPYPE_NO_ET)
from nipype import IdentityInterface, Node, Workflow

from nipype_reml.bids import collect, prepare, publish
from nipype_reml.bids.analysis import Analysis
from nipype_reml.bids.outputs.derivatives import describe_dataset
from nipype_reml.bids.plan.study import Study
from nipype_reml.bids.steps import subject_graph
from nipype_reml.bids.subjects import announce
from nipype_reml.interfaces.stages import interface_for

BoldPrep = interface_for(prepare.STAGE, __name__)
Collect = interface_for(collect.STAGE, __name__)
Publish = interface_for(publish.STAGE, __name__)


def init_bids_wf(
    bids_dir: str | os.PathLike[str],
    out_dir: str | os.PathLike[str],
    derivatives: str | os.PathLike[str],
    work_dir: str | os.PathLike[str],
    name: str = "remlfit_bids_wf",
    **options: Any,
) -> Workflow:
    """What ``remlfit-bids`` runs, for all the chosen subjects.

    ``options`` are the fields of `Analysis`, such as ``contrasts=["d=face - house"]``. The designs
    are built now, into ``work_dir``, so a fault in any subject's events raises `InputError` here.

    Outputs (``outputnode``)
    ------------------------
    sub_<label>
        A JSON file that lists the subject's report and derivatives.
    """
    study = Study(Analysis(Path(bids_dir), Path(out_dir), Path(derivatives), **options))
    for failure in study.failures.values():
        raise failure
    announce(study)
    describe_dataset(study.analysis.out_dir, study.analysis.bids_dir, study.analysis.derivatives)
    work = Path(work_dir).absolute()
    workflow, nodes = Workflow(name, base_dir=str(work)), dict[str, Any]()
    outputnode = Node(IdentityInterface([f"sub_{subject}" for subject in study.runs]), "outputnode")
    for subject in study.runs:
        graph, last = subject_graph(study, subject, work)
        add_steps(workflow, graph, nodes, sys.modules[__name__])
        workflow.connect(nodes[last.step], last.output, outputnode, f"sub_{subject}")
    return workflow
