"""FSL's group level, without FSL: python workflows/group_fsl.py [WORK_DIR]

GroupFit stands where FLAMEO and Randomise stood. It takes FEAT's design.mat and design.con, or the
regressors and tuples that MultipleRegressDesign took. The copes need no Merge.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
from nipype import MapNode, Node, Workflow

from nipype_reml.interfaces import GroupFit, fsl

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
work.mkdir(parents=True, exist_ok=True)

# In place of the copes and varcopes of FILMGLS: 16 subjects, who respond in one block of voxels.
rng = np.random.default_rng(0)
effects = rng.normal(size=(16, 12, 12, 8)).astype("f4")
effects[:, 3:7, 3:7, 2:6] += 2
copes = [str(work / f"cope{number}.nii.gz") for number in range(16)]
varcopes = [str(work / f"varcope{number}.nii.gz") for number in range(16)]
for effect, cope, varcope in zip(effects, copes, varcopes, strict=True):
    nibabel.Nifti1Image(effect, np.eye(4)).to_filename(cope)
    nibabel.Nifti1Image(np.full_like(effect, 0.5), np.eye(4)).to_filename(varcope)

# Was MultipleRegressDesign and FLAMEO(run_mode="flame1"). GroupFit runs once for each contrast.
flame = GroupFit(effect_files=copes, variance_files=varcopes, method="mixed")
mixed = MapNode(flame, "contrast", "mixed")
mixed.inputs.regressors = {"mean": [1.0] * 16, "age": np.linspace(-15, 15, 16).tolist()}
mixed.inputs.contrast = [("responds", "T", ["mean"], [1]), ("older", "T", ["age"], [1])]

# Was Randomise(num_perm=500, vox_p_values=True). These maps hold p, where Randomise's hold 1 - p.
design = Node(fsl.L2Model(num_copes=16), "design")  # Nipype's own node, which needs no FSL
randomise = GroupFit(effect_files=copes, method="ols", permutations=500, tail="positive")
permuted = Node(randomise, "permuted")

workflow = Workflow("group_level", base_dir=str(work))
workflow.add_nodes([mixed])
workflow.connect(design, "design_mat", permuted, "design_file")
workflow.connect(design, "design_con", permuted, "tcon")
results = {node.name: node.result.outputs for node in workflow.run().nodes}
print(results["mixed"].z[0])
print(results["permuted"].p_voxel_fwe)
