"""A pipeline for FSL, without FSL: python workflows/events_fsl.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype import Node, Workflow
from nipype.algorithms.modelgen import SpecifyModel

from nipype_reml.interfaces import fsl  # in place of: from nipype.interfaces import fsl
from nipype_reml.simulate import write_bids

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
fmriprep = write_bids(work / "study", subjects=["01"])
bold = sorted(map(str, fmriprep.rglob("*_bold.nii.gz")))
events = sorted(map(str, work.glob("study/sub-01/func/*_events.tsv")))

specify = Node(SpecifyModel(input_units="secs", time_repetition=2), "specify")
specify.inputs.high_pass_filter_cutoff = 100
specify.inputs.functional_runs = bold[0]
specify.inputs.bids_event_file = events[0]

design = Node(fsl.Level1Design(interscan_interval=2, model_serial_correlations=True), "design")
design.inputs.bases = {"dgamma": {"derivs": True}}
design.inputs.contrasts = [("faces", "T", ["face", "house"], [1, -1])]
model = Node(fsl.FEATModel(), "model")
film = Node(fsl.FILMGLS(in_file=bold[0], threshold=100, smooth_autocorr=True), "film")

workflow = Workflow("run_level", base_dir=str(work))
workflow.connect(specify, "session_info", design, "session_info")
workflow.connect([(design, model, [("fsf_files", "fsf_file"), ("ev_files", "ev_files")])])
workflow.connect([(model, film, [("design_file", "design_file"), ("con_file", "tcon_file")])])
workflow.run()
print(work / "run_level" / "film" / "results" / "zstat1.nii.gz")
