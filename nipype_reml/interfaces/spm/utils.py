"""The nodes of ``nipype.interfaces.spm.utils``, which all need SPM."""

from typing import Any

from nipype.interfaces.spm import utils as nipype_utils

from nipype_reml.interfaces.replacement import node_names
from nipype_reml.interfaces.spm.base import nipype_attribute

__all__ = node_names(nipype_utils)


def __getattr__(name: str) -> Any:
    return nipype_attribute(nipype_utils, name, __name__)
