"""Our node of ``nipype.interfaces.spm.preprocess``. Any other name in this module is Nipype's."""

from typing import Any

import numpy as np
from nipype.interfaces.spm import preprocess as nipype_preprocess

from nipype_reml.interfaces.replacement import VersionedSpec, given, node_names
from nipype_reml.interfaces.spm.base import SpmReplacement, nipypes_own
from nipype_reml.stages.replacements.spm_smooth import SAME_TYPE, smooth

__all__ = node_names(nipype_preprocess)

_FWHM = 8.0  # SPM's default, in mm


def __getattr__(name: str) -> Any:
    return nipypes_own(nipype_preprocess, name, __name__)


class SmoothInputSpec(VersionedSpec, nipype_preprocess.SmoothInputSpec):
    pass


class Smooth(SpmReplacement):
    """Smooth whole images with SPM's kernel, and write each beside its input, in the same type."""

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
