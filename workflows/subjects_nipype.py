"""Two subjects and two filter radii: python workflows/subjects_nipype.py [WORK_DIR [PLUGIN]]

Each subject is scanned once. PLUGIN is MultiProc by default; on a cluster, give SLURM.
"""

import sys
from pathlib import Path

from nipype_reml.simulate import simulate_example
from nipype_reml.workflows import init_reml_wf

if __name__ == "__main__":
    work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
    plugin = sys.argv[2] if len(sys.argv) > 2 else "MultiProc"
    subjects = [simulate_example(seed).write(work / f"sub-{seed}") for seed in (1, 2)]

    workflow = init_reml_wf("subjects", mfilt=[5, 8], tout=True)
    workflow.base_dir = str(work)
    inputnode = workflow.get_node("inputnode")
    inputnode.iterables = [
        (name, [str(files[name]) for files in subjects]) for name in ("bold", "mask", "matrix")
    ]
    inputnode.synchronize = True  # pair the three lists, and do not take every combination

    for node in workflow.run(plugin).nodes:
        if node.name == "glt_stats":
            print(node.result.outputs.bucket)
