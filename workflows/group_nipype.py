"""From six subjects to the group, in one graph: python workflows/group_nipype.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype import IdentityInterface, JoinNode, Workflow

from nipype_reml.interfaces import GroupFit, StageNode
from nipype_reml.simulate import simulate_example
from nipype_reml.workflows import init_reml_wf

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
subjects = [simulate_example(seed).write(work / f"sub-{seed}") for seed in range(6)]

first_level = init_reml_wf("first_level", tout=True)
inputnode = first_level.get_node("inputnode")
inputnode.iterables = [
    (name, [str(files[name]) for files in subjects]) for name in ("bold", "mask", "matrix")
]
inputnode.synchronize = True

buckets = JoinNode(IdentityInterface(["files"]), "buckets", joinsource=inputnode, joinfield="files")
group = StageNode(GroupFit(label="face-house"), "group")

workflow = Workflow("study", base_dir=str(work))
workflow.connect(first_level, "outputnode.bucket", buckets, "files")
workflow.connect(buckets, "files", group, "effect_files")

for node in workflow.run().nodes:
    if node.name == "group":
        print(node.result.outputs.z)
