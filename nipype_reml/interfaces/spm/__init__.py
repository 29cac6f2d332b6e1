"""Replacements for Nipype's SPM interfaces, from smoothing to the group's thresholded map.

They need neither SPM nor MATLAB. They have Nipype's inputs and outputs, and follow SPM12's designs,
units and file names. The first level's noise model is this package's. A request that they do not
support is handed to SPM, if it is installed. Any other interface in this module, such as
``Realign``, is that of ``nipype.interfaces.spm``, and needs SPM.

Examples
--------
>>> import os
>>> from nipype.algorithms.modelgen import SpecifyModel
>>> from nipype.interfaces.base import Bunch
>>> from nipype_reml.simulate import simulate_example
>>> bold = str(simulate_example(shape=(6, 6, 4)).write("example")["bold"].absolute())
>>> events = Bunch(conditions=["a", "b"], onsets=[[10, 200], [90, 300]], durations=[[9], [9]])
>>> sessions = SpecifyModel(
...     subject_info=events, functional_runs=bold, input_units="secs", time_repetition=2,
...     high_pass_filter_cutoff=100).run().outputs.session_info
>>> from nipype_reml.interfaces.spm import EstimateContrast, EstimateModel, Level1Design
>>> design = Level1Design(
...     session_info=sessions, interscan_interval=2, timing_units="secs",
...     bases={"hrf": {"derivs": [0, 0]}}).run().outputs
>>> fit = EstimateModel(
...     spm_mat_file=design.spm_mat_file, estimation_method={"Classical": 1}).run().outputs
>>> tested = EstimateContrast(
...     spm_mat_file=fit.spm_mat_file, beta_images=fit.beta_images,
...     residual_image=fit.residual_image, contrasts=[("d", "T", ["a", "b"], [1, -1])]).run()
>>> os.path.relpath(tested.outputs.con_images)
'con_0001.nii'
"""

from typing import Any

from nipype.interfaces import spm as nipype_spm

from nipype_reml.interfaces.replacement import node_names
from nipype_reml.interfaces.spm import utils as utils
from nipype_reml.interfaces.spm.base import Info as Info
from nipype_reml.interfaces.spm.base import nipype_attribute
from nipype_reml.interfaces.spm.model import (
    EstimateContrast,
    EstimateModel,
    Level1Design,
    OneSampleTTestDesign,
    Threshold,
    TwoSampleTTestDesign,
)
from nipype_reml.interfaces.spm.preprocess import Smooth

__all__ = [
    "EstimateContrast",
    "EstimateModel",
    "Level1Design",
    "OneSampleTTestDesign",
    "Smooth",
    "Threshold",
    "TwoSampleTTestDesign",
]
__all__ += [name for name in node_names(nipype_spm) if name not in __all__]


def __getattr__(name: str) -> Any:
    return nipype_attribute(nipype_spm, name, __name__)
