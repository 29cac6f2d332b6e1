"""Nipype interfaces: the stages, and a replacement for Nipype's ``Remlfit``.

The modules ``fsl`` and ``spm`` replace Nipype's interfaces for the models of those two.
"""

import os

# Nipype would otherwise ask a server for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from nipype_reml.interfaces.node import StageNode
from nipype_reml.interfaces.remlfit import Remlfit
from nipype_reml.interfaces.stages import (
    ABGridSetup,
    BoldPrep,
    CombineRuns,
    ContrastMaps,
    DesignBuild,
    DesignLoad,
    GLSQFit,
    GLTStats,
    GroupFit,
    MedianFilterAB,
    REMLScan,
)

__all__ = [
    "ABGridSetup",
    "BoldPrep",
    "CombineRuns",
    "ContrastMaps",
    "DesignBuild",
    "DesignLoad",
    "GLSQFit",
    "GLTStats",
    "GroupFit",
    "MedianFilterAB",
    "REMLScan",
    "Remlfit",
    "StageNode",
]
