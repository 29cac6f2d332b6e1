"""From events to maps in Nipype: python workflows/events_nipype.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype_reml.simulate import write_bids
from nipype_reml.workflows import init_first_level_wf

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
fmriprep = write_bids(work / "study", subjects=["01"])
bold = sorted(map(str, fmriprep.rglob("*_bold.nii.gz")))
events = sorted(map(str, work.glob("study/sub-01/func/*_events.tsv")))

workflow = init_first_level_wf(tr=2, smoothing=4, confounds="motion6")
workflow.base_dir = str(work)
workflow.inputs.inputnode.bold = bold
workflow.inputs.inputnode.mask = sorted(fmriprep.rglob("*_mask.nii.gz"))
workflow.inputs.inputnode.events = events
workflow.inputs.inputnode.confounds = sorted(fmriprep.rglob("*_timeseries.tsv"))
workflow.inputs.inputnode.contrasts = ["faces=face - house"]

for node in workflow.run().nodes:
    if node.name == "contrast_maps":
        print(node.result.outputs.z[0])
