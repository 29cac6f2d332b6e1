"""Two subjects and two filter radii: python workflows/subjects_pydra.py [WORK_DIR [WORKER]]

Each subject is scanned once. WORKER is cf by default; on a cluster, give slurm.
"""

import sys
from pathlib import Path

from nipype_reml.simulate import simulate_example
from nipype_reml.tasks import RemlWorkflow

if __name__ == "__main__":
    work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
    worker = sys.argv[2] if len(sys.argv) > 2 else "cf"
    subjects = [simulate_example(seed).write(work / f"sub-{seed}") for seed in (1, 2)]
    files = {name: [subject[name] for subject in subjects] for name in ("bold", "mask", "matrix")}

    # A tuple pairs its inputs, and a list takes every combination.
    splitter = [("bold", "mask", "matrix"), "mfilt"]
    task = RemlWorkflow(tout=True).split(splitter, mfilt=[5, 8], **files)
    outputs = task(cache_root=work / "cache", worker=worker)
    for bucket in outputs.bucket:
        print(bucket)
