"""From events to maps in Pydra: python workflows/events_pydra.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype_reml.simulate import write_bids
from nipype_reml.tasks import FirstLevelWorkflow

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
fmriprep = write_bids(work / "study", subjects=["01"])
bold = sorted(map(str, fmriprep.rglob("*_bold.nii.gz")))
events = sorted(map(str, work.glob("study/sub-01/func/*_events.tsv")))

task = FirstLevelWorkflow(
    bold=bold,
    mask=sorted(fmriprep.rglob("*_mask.nii.gz")),
    events=events,
    confounds=sorted(fmriprep.rglob("*_timeseries.tsv")),
    contrasts=[("faces", "T", ["face", "house"], [1, -1])],
    tr=2,
    smoothing=4,
)
print(task(cache_root=work / "cache").z[0])
