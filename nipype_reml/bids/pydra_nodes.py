"""The BIDS app's own stage as a Pydra task."""

from nipype_reml.bids import publish
from nipype_reml.tasks.stages import task_for

Publish = task_for(publish.STAGE, __name__)
