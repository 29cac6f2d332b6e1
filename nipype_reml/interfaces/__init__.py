"""Nipype interfaces: the six stages, GroupFit, and a replacement for Nipype's ``Remlfit``."""

import os

# Nipype would otherwise ask a server for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from nipype_reml.interfaces.node import StageNode
from nipype_reml.interfaces.remlfit import Remlfit
from nipype_reml.interfaces.stages import (
    ABGridSetup,
    DesignLoad,
    GLSQFit,
    GLTStats,
    GroupFit,
    MedianFilterAB,
    REMLScan,
)

__all__ = [
    "ABGridSetup",
    "DesignLoad",
    "GLSQFit",
    "GLTStats",
    "GroupFit",
    "MedianFilterAB",
    "REMLScan",
    "Remlfit",
    "StageNode",
]
