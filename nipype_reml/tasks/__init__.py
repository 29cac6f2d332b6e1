"""Pydra tasks: the stages, their workflows, and what runs them safely."""

import os

# Pydra would otherwise ask a server for its latest version.
os.environ.setdefault("NO_ET", "1")

from nipype_reml.tasks import freshness  # noqa: F401  (it takes effect on import)
from nipype_reml.tasks.first_level import FirstLevelWorkflow
from nipype_reml.tasks.slurm import SlurmWorker
from nipype_reml.tasks.stages import (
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
from nipype_reml.tasks.submitter import Submitter
from nipype_reml.tasks.workflow import RemlWorkflow

__all__ = [
    "ABGridSetup",
    "BoldPrep",
    "CombineRuns",
    "ContrastMaps",
    "DesignBuild",
    "DesignLoad",
    "FirstLevelWorkflow",
    "GLSQFit",
    "GLTStats",
    "GroupFit",
    "MedianFilterAB",
    "REMLScan",
    "RemlWorkflow",
    "SlurmWorker",
    "Submitter",
]
