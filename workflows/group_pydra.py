"""From six subjects to the group, in one graph: python workflows/group_pydra.py [WORK_DIR]"""

import sys
from pathlib import Path

from pydra.compose import workflow

from nipype_reml.simulate import simulate_example
from nipype_reml.tasks import GroupFit, RemlWorkflow


@workflow.define(outputs=["z"])
def Study(bold: list[Path], mask: list[Path], matrix: list[Path]) -> Path:
    names = ("bold", "mask", "matrix")  # a tuple pairs its inputs
    each = RemlWorkflow(tout=True).split(names, bold=bold, mask=mask, matrix=matrix)
    first_level = workflow.add(each.combine(list(names)))
    group = workflow.add(GroupFit(effect_files=first_level.bucket, label="face-house"))
    return group.z


work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
subjects = [simulate_example(seed).write(work / f"sub-{seed}") for seed in range(6)]
files = {name: [subject[name] for subject in subjects] for name in ("bold", "mask", "matrix")}
print(Study(**files)(cache_root=work / "cache").z)
