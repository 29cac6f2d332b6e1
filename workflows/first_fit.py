"""Fit the example with the Nipype workflow: python workflows/first_fit.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype_reml.workflows import init_reml_wf

data = Path(__file__).resolve().parents[1] / "data"

workflow = init_reml_wf("first_fit", tout=True)
workflow.base_dir = sys.argv[1] if len(sys.argv) > 1 else "work"
workflow.inputs.inputnode.bold = data / "bold.nii.gz"
workflow.inputs.inputnode.mask = data / "mask.nii.gz"
workflow.inputs.inputnode.matrix = data / "design.xmat.1D"

nodes = {node.name: node for node in workflow.run().nodes}
print(nodes["glt_stats"].result.outputs.bucket)
