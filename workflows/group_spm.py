"""From smoothing to SPM's thresholded group map: python workflows/group_spm.py [WORK_DIR]"""

import sys
from pathlib import Path

from nipype import JoinNode, MapNode, Node, SelectFiles, Workflow
from nipype.algorithms.misc import Gunzip
from nipype.algorithms.modelgen import SpecifySPMModel

from nipype_reml.interfaces import spm  # in place of: from nipype.interfaces import spm
from nipype_reml.simulate import write_bids

work = Path(sys.argv[1] if len(sys.argv) > 1 else "work").absolute()
subjects = [f"{number:02}" for number in range(1, 9)]
fmriprep = write_bids(work / "study", subjects=subjects)
workflow = Workflow("study_level", base_dir=str(work))


def estimated(design, level, **contrast_inputs):
    """Follow a design with its fit and its contrasts. Both levels use the same two nodes."""
    model = Node(spm.EstimateModel(estimation_method={"Classical": 1}), f"{level}_model")
    tests = Node(spm.EstimateContrast(**contrast_inputs), f"{level}_tests")
    workflow.connect(design, "spm_mat_file", model, "spm_mat_file")
    for name in ("spm_mat_file", "beta_images", "residual_image"):
        workflow.connect(model, name, tests, name)
    return tests


templates = {
    "bold": f"{fmriprep}/sub-{{subject}}/func/*_bold.nii.gz",
    "events": f"{work}/study/sub-{{subject}}/func/*_events.tsv",
}
files = Node(SelectFiles(templates), "files", iterables=("subject", subjects))
unzip = MapNode(Gunzip(), "in_file", "unzip")
smooth = Node(spm.Smooth(fwhm=6), "smooth")
specify = Node(SpecifySPMModel(input_units="secs", time_repetition=2), "specify")
specify.inputs.high_pass_filter_cutoff = 128
design = Node(spm.Level1Design(interscan_interval=2, timing_units="secs"), "design")
design.inputs.bases = {"hrf": {"derivs": [0, 0]}}
workflow.connect(files, "bold", unzip, "in_file")
workflow.connect(unzip, "out_file", smooth, "in_files")
workflow.connect(smooth, "smoothed_files", specify, "functional_runs")
workflow.connect(files, "events", specify, "bids_event_file")
workflow.connect(specify, "session_info", design, "session_info")
subject_tests = estimated(design, "subject", contrasts=[("faces", "T", ["face", "house"], [1, -1])])

group = JoinNode(spm.OneSampleTTestDesign(), "group", joinsource=files, joinfield="in_files")
workflow.connect(subject_tests, "con_images", group, "in_files")
mean = ("faces", "T", ["mean"], [1])
group_tests = estimated(group, "group", contrasts=[mean], group_contrast=True)

# Clusters of voxels with p < 0.001, and a false discovery rate of 0.05 over their sizes.
threshold = Node(spm.Threshold(contrast_index=1, use_fwe_correction=False), "threshold")
threshold.inputs.height_threshold = 0.001
workflow.connect(group_tests, "spm_mat_file", threshold, "spm_mat_file")
workflow.connect(group_tests, "spmT_images", threshold, "stat_image")
workflow.run()
print(work / "study_level" / "threshold" / "spmT_0001_thr.nii")
