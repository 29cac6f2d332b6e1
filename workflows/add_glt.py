"""Add a contrast to a finished fit: python workflows/add_glt.py [WORK_DIR]

The second run computes GLTStats alone, and does not read the BOLD data.
"""

import sys
from pathlib import Path

from nipype_reml.workflows import init_reml_wf

data = Path(__file__).resolve().parents[1] / "data"

workflow = init_reml_wf("add_glt", tout=True)
workflow.base_dir = sys.argv[1] if len(sys.argv) > 1 else "work"
workflow.inputs.inputnode.bold = data / "bold.nii.gz"
workflow.inputs.inputnode.mask = data / "mask.nii.gz"
workflow.inputs.inputnode.matrix = data / "design.xmat.1D"
workflow.run()

workflow.inputs.inputnode.glts = [("SYM: 0.5*face +0.5*house", "pictures")]
nodes = {node.name: node for node in workflow.run().nodes}
print(nodes["glt_stats"].result.outputs.glt)
