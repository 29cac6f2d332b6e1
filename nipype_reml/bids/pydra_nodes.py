"""The BIDS app's own stages as Pydra tasks."""

from nipype_reml.bids import collect, publish
from nipype_reml.tasks.stages import task_for

Collect = task_for(collect.STAGE, __name__)
Publish = task_for(publish.STAGE, __name__)
