"""Smooth (a, b), then reuse it as an ABfile: python workflows/smooth_and_reuse_ab.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype import Workflow

from nipype_reml.workflows import init_reml_wf

data = Path(__file__).resolve().parents[1] / "data"
files = {
    "bold": data / "bold.nii.gz",
    "mask": data / "mask.nii.gz",
    "matrix": data / "design.xmat.1D",
}

estimate = init_reml_wf("estimate", mfilt=6, **files)
# The second workflow has no scan. Its design could differ, as long as its voxels do not.
reuse = init_reml_wf("reuse", ab=True, tout=True, errts=True, **files)

workflow = Workflow("smooth_and_reuse", base_dir=sys.argv[1] if len(sys.argv) > 1 else "work")
workflow.connect(estimate, "outputnode.ab", reuse, "inputnode.ab")

nodes = {node.fullname: node for node in workflow.run().nodes}
print(nodes["smooth_and_reuse.reuse.glt_stats"].result.outputs.bucket)
