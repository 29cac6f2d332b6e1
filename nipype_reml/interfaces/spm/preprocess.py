"""Our node of ``nipype.interfaces.spm.preprocess``. Any other name in this module is Nipype's."""

from typing import Any

import numpy as np
from nipype.interfaces.spm import preprocess as nipype_preprocess

from nipype_reml.interfaces.replacement import VersionedSpec, given, node_names
from nipype_reml.interfaces.spm.base import MATLAB_INPUTS, SpmReplacement, nipype_attribute
from nipype_reml.stages.definition.docstrings import fill_docstring
from nipype_reml.stages.replacements.spm_smooth import SAME_TYPE, smooth

__all__ = node_names(nipype_preprocess)

_FWHM = 8.0  # SPM's default, in mm


def __getattr__(name: str) -> Any:
    return nipype_attribute(nipype_preprocess, name, __name__)


class SmoothInputSpec(VersionedSpec, nipype_preprocess.SmoothInputSpec):
    pass


@fill_docstring(matlab=MATLAB_INPUTS)
class Smooth(SpmReplacement):
    """Smooth images with SPM's Gaussian kernel.

    Each output is written beside its input. See docs/fsl-spm-reference.md.

    Parameters
    ----------
    in_files : path-like or list of path-like
        3D or 4D NIfTI images. Analyze files are handed to SPM.
    fwhm : float or list of three float, optional
        The kernel's full width at half maximum in mm, for all axes or for each. The default is 8.
    data_type : int, optional
        The NIfTI code of the output's data type, such as 4 for 16-bit integers or 16 for 32-bit
        floats. The default, 0, keeps the input's type.
    implicit_masking : bool, optional
        Keep missing voxels missing: those that are NaN, or zero in an integer image. By default
        they are smoothed as zeros.
    out_prefix : str, default="s"
        What is put before each input's file name to name its output.
    {matlab}

    Returns
    -------
    smoothed_files : str or list of str
        The smoothed images, in the order of the inputs.

    See Also
    --------
    nipype.interfaces.spm.preprocess.Smooth : The interface that this one replaces.
    """

    input_spec = SmoothInputSpec
    output_spec = nipype_preprocess.SmoothOutputSpec
    _nipype_node = nipype_preprocess.Smooth

    def _write_without_spm(self, folder: str) -> dict[str, Any]:
        inputs = self.inputs
        return smooth(
            inputs.in_files,
            np.broadcast_to(given(inputs.fwhm, _FWHM), 3).astype(float),
            inputs.out_prefix,
            given(inputs.data_type, SAME_TYPE),
            given(inputs.implicit_masking, False),
        )
