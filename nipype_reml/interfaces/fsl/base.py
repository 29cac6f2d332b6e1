"""The version of FSL that a workflow should build its graph for. Other names are Nipype's."""

import re
from typing import Any

from nipype.interfaces.fsl import base as nipype_base

from nipype_reml.interfaces.replacement import public_attribute

FSL_VERSION = "6.0.0"  # whose traits and files our nodes have
_OLDEST_COMPATIBLE = [5, 0, 7]  # before it, FILMGLS left the contrasts to ContrastMgr


def __getattr__(name: str) -> Any:
    return public_attribute(nipype_base, name, __name__)


class Info(nipype_base.Info):
    """Nipype's ``Info``, with a version that fits our ``FILMGLS``."""

    @classmethod
    def version(cls) -> str:
        """The version of the installed FSL if that is 5.0.7 or later, and else 6.0.0."""
        installed = nipype_base.Info.version() or ""
        numbers = [int(number) for number in re.findall("[0-9]+", installed)]
        return installed if numbers >= _OLDEST_COMPATIBLE else FSL_VERSION
