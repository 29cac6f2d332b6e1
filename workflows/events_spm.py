"""A pipeline for SPM, without MATLAB: python workflows/events_spm.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype import Node, Workflow
from nipype.algorithms.modelgen import SpecifySPMModel

from nipype_reml.interfaces import spm  # in place of: from nipype.interfaces import spm
from nipype_reml.simulate import write_bids

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
fmriprep = write_bids(work / "study", subjects=["01"])
bold = sorted(map(str, fmriprep.rglob("*_bold.nii.gz")))
events = sorted(map(str, work.glob("study/sub-01/func/*_events.tsv")))

specify = Node(SpecifySPMModel(input_units="secs", time_repetition=2), "specify")
specify.inputs.high_pass_filter_cutoff = 128
specify.inputs.functional_runs = bold
specify.inputs.bids_event_file = events

design = Node(spm.Level1Design(interscan_interval=2, timing_units="secs"), "design")
design.inputs.bases = {"hrf": {"derivs": [0, 0]}}
model = Node(spm.EstimateModel(estimation_method={"Classical": 1}), "model")
tests = Node(spm.EstimateContrast(contrasts=[("faces", "T", ["face", "house"], [1, -1])]), "tests")

workflow = Workflow("subject_level", base_dir=str(work))
workflow.connect(specify, "session_info", design, "session_info")
workflow.connect(design, "spm_mat_file", model, "spm_mat_file")
for name in ("spm_mat_file", "beta_images", "residual_image"):
    workflow.connect(model, name, tests, name)
workflow.run()
print(work / "subject_level" / "tests" / "spmT_0001.nii")
